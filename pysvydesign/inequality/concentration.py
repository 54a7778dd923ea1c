"""`svyconcentration`: how one variable is shared among units that another one ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from pysvydesign.calls.by_domain import linearised_by_domain
from pysvydesign.calls.measuring import estimates_of
from pysvydesign.calls.own_rows import on_own_rows
from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Ints, Numbers, Seed, divide, group_sums, sort_order
from pysvydesign.core.errors import SurveyError
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import Selection, read_columns, read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.distribution.measures import effective_rows
from pysvydesign.distribution.quantile_results import read_shares
from pysvydesign.distribution.two_groups import Side, share_dominance
from pysvydesign.estimates.curves import BandedEstimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import Number
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.variance.contract import Influence, Scope

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _Ranks:
    """The distinct ranks of all domains, numbered by domain and then upwards, so that no step loops over domains."""

    of_row: Ints
    domain: Ints  # of each rank
    #: Where each domain's ranks start.
    starts: Ints

    @classmethod
    def of(cls, scope: Scope, values: Floats) -> "_Ranks":
        order, rising = sort_order(values, scope.domain, scope.count)
        domain = np.repeat(np.arange(scope.count), scope.sizes)
        is_new = np.diff(domain, prepend=-1) > 0
        is_new[1:] |= rising[1:] != rising[:-1]
        of_row = np.empty(len(order), dtype=np.intp)
        of_row[order] = np.cumsum(is_new) - 1
        return cls(of_row, domain[is_new], np.searchsorted(domain[is_new], np.arange(scope.count)))

    def shares(self, by_row: Floats) -> tuple[Floats, Floats]:
        """Each rank's share of its domain's total, and those totals."""
        by_rank = group_sums(self.of_row, by_row, len(self.domain))
        totals = group_sums(self.domain, by_rank, len(self.starts))
        return by_rank / np.where(totals == 0, np.inf, totals)[self.domain], totals

    def below_less_above(self, shares: Floats) -> Floats:
        """Tied rows count as neither, which gives them their middle rank."""
        # Where a total nearly cancels, its huge shares must not swamp the running sum for later domains.
        scale = np.maximum(group_sums(self.domain, np.abs(shares), len(self.starts)), 1)[self.domain]
        running = np.append(0, np.cumsum(shares / scale))
        below = (running[:-1] - running[self.starts][self.domain]) * scale
        return 2 * below + shares - 1


def _indices(ranks: _Ranks, variables: list[Floats], weights: Floats) -> Floats:
    """The (domains, variables) indices. NaN where a variable's total is not positive."""
    people, sizes = ranks.shares(weights)
    standing = ranks.below_less_above(people)
    found = []
    for y in variables:
        amounts, totals = ranks.shares(weights * y)
        index = group_sums(ranks.domain, amounts * standing, len(totals))
        found.append(np.where((totals > 0) & (sizes != 0), index, np.nan))
    return np.column_stack(found)


def _linearised_indices(scope: Scope, ranks: _Ranks, variables: list[Floats]) -> Influence:
    estimate = _indices(ranks, variables, scope.weights)
    people, sizes = ranks.shares(scope.weights)
    standing = ranks.below_less_above(people)[ranks.of_row]
    influence = []
    for y, by_domain in zip(variables, estimate.T, strict=True):
        amounts, totals = ranks.shares(scope.weights * y)
        held = ranks.below_less_above(amounts)[ranks.of_row]
        index = scope.by_row(by_domain)
        influence.append(
            divide(y * (standing - index), scope.by_row(totals)) - divide(held + index, scope.by_row(sizes))
        )
    return Influence(scope, estimate, np.nan_to_num(influence), partial(_indices, ranks, variables))


def _linearised_curve(y: Floats, w: Floats, rank: Ints, p: Floats) -> tuple[Floats, Floats]:
    """One domain's curve and its influence values. Its ranks count from 0."""
    people = np.append(0, np.cumsum(np.bincount(rank, w)))
    people = np.maximum.accumulate(people / people[-1])  # calibration can make a weight negative
    amounts = np.append(0, np.cumsum(np.bincount(rank, w * y)))
    total = amounts[-1] if amounts[-1] > 0 else np.nan
    amounts /= total
    is_end = (p == 0) | (p == 1)
    curve = np.where(is_end, p * amounts[-1], np.interp(p, people, amounts))
    # The curve's slope is the mean of y at a rank, which needs more rows than one: those within its error.
    half = np.where(is_end, 1, 2 * np.sqrt(p * (1 - p) / effective_rows(w)))
    ends = np.clip([p - half, p + half], 0, 1)
    slopes = np.diff(np.interp(ends, people, amounts), axis=0) / np.diff(ends, axis=0)
    widths = np.maximum(np.diff(people), 1e-300)
    counted = np.clip((p[:, None] - people[:-1]) / widths, 0, 1)[:, rank]
    influence = (counted - curve[:, None]) * y / total - slopes.T * (counted - p[:, None]) / w.sum()
    influence[is_end] = 0
    return curve, influence


class ConcentrationCurve(BandedEstimates):
    """The share of a variable that the lowest-ranked shares of the population hold."""

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return ConcentrationCurve(record)

    def dominance(self, alternative: Side = "greater") -> Hypothesis:
        """A test that the second domain's curve is `"greater"`, or `"less"`, at every share between 0 and 1."""
        return share_dominance(self.record, alternative, "concentration")

    @styled()
    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = None, band: bool = False, rng: Seed = None
    ) -> "Axes":
        """The curve and the line of equality, with its intervals or, with `band=True`, its band. Returns the Axes."""
        from pysvydesign.estimates import plots

        level = self._level(level)
        limits = self._shaded_limits(level, band, rng)
        people = f"Lowest share of the population by {self.record.context.facts['Ranked by']}"
        return plots.shares_held(ax, self.record, limits, people, plots.shading(level, band))


def _read_rank(state: State, rank: FormulaLike) -> Number:
    column, *others = read_columns(state, rank, "rank")
    if others:
        raise SurveyError('rank= names one variable, as in "~income".')
    if isinstance(column, Number):
        return column
    if not column.ordered:
        raise SurveyError(
            f"{column.name!r} has no order to rank by. Make it a number, or an ordered pandas.Categorical."
        )
    return Number(column.name, np.where(column.missing, np.nan, column.codes))


@overload
def svyconcentration(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    rank: FormulaLike,
    quantiles: Numbers,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> ConcentrationCurve: ...
@overload
def svyconcentration(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    rank: FormulaLike,
    quantiles: None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> Estimates: ...
@public()
def svyconcentration(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    rank: FormulaLike,
    quantiles: Numbers | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> Estimates:
    """The concentration index: twice a variable's covariance with the fractional rank by another, over its mean.

    It is positive where the higher ranks hold more. Ranked by the variable itself, it is the Gini index.

    Parameters
    ----------
    formula
        The numeric variables.
    design
        The survey design.
    rank
        A number or an ordered category, such as income. Rows are ranked within their domain, and ties share a rank.
    quantiles
        Shares of the population, at which to give the concentration curve in place of the index.
    by, na_rm, inference, subset
        As in `svygini`.

    Returns
    -------
    Estimates or ConcentrationCurve
        A row for each domain and variable, and for each share of a curve. A curve has `band()` and `dominance()`.

    References
    ----------
    Kakwani, N., Wagstaff, A., and van Doorslaer, E. (1997). Socioeconomic inequalities in health: measurement,
    computation, and statistical inference.

    Examples
    --------
    >>> from pysvydesign import datasets, svyconcentration
    >>> float(svyconcentration("~api00", datasets.schools_design(), rank="~meals")) < 0
    True
    """
    p = None if quantiles is None else read_shares(quantiles).given
    state = state_of(design).inferring(inference)
    ranked_by = _read_rank(state, rank)

    def analyse(state: State, columns: Sequence[Number]) -> Estimates:
        return _concentration(state, select(state, [ranked_by, *columns], by, na_rm), p)

    return on_own_rows(state, read_numbers(state, formula), na_rm, analyse)


def _concentration(state: State, selection: Selection, p: Floats | None) -> Estimates:
    """The selection's first column is the rank."""
    scope = selection.scope
    ranking, *names = (column.name for column in selection.columns)
    by_rank, *variables = map(selection.values, range(len(selection.columns)))
    ranks = _Ranks.of(scope, by_rank)

    def linearise(shares: Floats, domain: int, weights: Floats) -> tuple[Floats, Floats]:
        rows = scope.members(domain)
        rank = ranks.of_row[rows] - ranks.starts[domain]
        curves, influences = zip(*(_linearised_curve(y[rows], weights, rank, shares) for y in variables), strict=True)
        return np.concatenate(curves), np.nan_to_num(np.vstack(influences))

    facts = {"Ranked by": state.labels.get(ranking) or ranking}
    if p is None:
        statistic = _linearised_indices(scope, ranks, variables)
        layout = Layout.of_names(names, scope.count)
        return estimates_of("Concentration index", facts, state, selection, statistic, layout, scale="signed")
    statistic = linearised_by_domain(scope, len(names) * len(p), partial(linearise, p))
    layout = replace(Layout.of_grids(names, "quantile", scope.count, [p] * len(names)), order=None)
    record = estimates_of("Concentration curve", facts, state, selection, statistic, layout).record
    has_debts = any(y.min(initial=0) < 0 for y in variables)
    return ConcentrationCurve(record if has_debts else replace(record, bounds=(0, 1)))
