"""`svydecompose`, its checks of overlap, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.calls.by_domain import linearised_by_domain
from pysvydesign.calls.measuring import context_of, covariance_of
from pysvydesign.calls.public import public
from pysvydesign.cdf.gaps import read_groups
from pysvydesign.core.arrays import Bools, Floats, Ints, Numbers, divide
from pysvydesign.core.errors import SurveyError, check_choice, listing
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.response import Propensity
from pysvydesign.design.selection import Selection, read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.distribution.coarsening import top_code_notes
from pysvydesign.distribution.measures import effective_rows
from pysvydesign.distribution.two_groups import two_groups
from pysvydesign.estimates.derived import pooled_estimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import widened, with_limits
from pysvydesign.estimates.layout import Context, Layout, Points
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.formula.matrix import ModelMatrix, parts_of
from pysvydesign.formula.terms import FormulaLike, one_sided, parse
from pysvydesign.inequality import counterfactual
from pysvydesign.inequality.counterfactual import (
    Counterfactual,
    Functionals,
    Logit,
    Three,
    Traced,
    independent_columns,
    variance_df,
)
from pysvydesign.variance.contract import Rows, Scope, check_held
from pysvydesign.variance.influence import MOST_INFLUENCES, RowInfluence
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Part: TypeAlias = Literal["composition", "structure"]

_CHANCE = 7  # times its mean, which an exponential variable passes once in a thousand samples
_BEYOND = (0.05, 1 / 3)  # of a group: less than the first is let pass, and more than the second never
_FEW_ROWS = 10  # effective ones
_MOST_IMBALANCE = 0.25  # standard deviations: the usual bound in matching
#: The rows that hold a difference of the statistic itself.
_GAPS = ["total", "composition", "structure", "(Specification error)", "(Intercept)"]
_WAYS_OUT = "Merge categories, drop the covariate, or keep the common range with subset=."


@dataclass(frozen=True)
class _Target:
    """The statistic whose gap is decomposed."""

    name: str
    functionals: Functionals
    p: Floats | None = None

    @classmethod
    def read(cls, statistic: Any) -> "_Target":
        if isinstance(statistic, str):
            named = {"mean": cls("mean", counterfactual.mean), "gini": cls("Gini index", counterfactual.gini)}
            named["median"] = replace(cls.read([0.5]), name="median")
            if statistic not in named:
                raise SurveyError(f'statistic is "mean", "median", "gini", or some probabilities, not {statistic!r}.')
            return named[statistic]
        p = Points.read(statistic, "statistic").given
        if p.min() <= 0 or p.max() >= 1:
            raise SurveyError("The probabilities in statistic must lie strictly between 0 and 1.")
        return cls("quantiles", partial(counterfactual.quantiles, p=p), p)

    @property
    def count(self) -> int:
        return 1 if self.p is None else len(self.p)


@dataclass(frozen=True)
class _Covariates:
    """The model matrix without its intercept, and each column's name and term."""

    x: Floats
    names: pd.Index
    terms: pd.Index


@dataclass(frozen=True)
class _Pair:
    """One domain's rows, and the regression that tells its groups apart."""

    y: Floats
    w: Floats
    #: Numbered from 0 within the domain.
    psu: Ints
    is_reference: Bools
    covariates: _Covariates
    #: The reference group and the other, in words.
    labels: tuple[str, str]

    def _no_overlap(self, reason: str) -> SurveyError:
        return SurveyError(f"The groups do not overlap: {reason}. {_WAYS_OUT}")

    def _columns(self) -> Bools:
        """Those that are not aliased. One that is aliased in a single group marks rows that have no counterpart."""
        x = self.covariates.x
        kept = independent_columns(x)
        if not kept.any():
            raise SurveyError(f"No covariate varies among {listing(self.labels)}. Name one that does.")
        for label, rows in zip(self.labels, (self.is_reference, ~self.is_reference), strict=True):
            lost = self.covariates.terms[kept][~independent_columns(x[rows][:, kept])]
            if len(lost):
                raise self._no_overlap(f"some value of {lost[0]!r}, or some combination with it, is not in {label}")
        return kept

    def _fit(self, z: Floats) -> Floats:
        model = Propensity(Tally.of_columns(list(z.T)), ~self.is_reference, np.ones(len(z), dtype=bool))
        try:
            return z @ model.fit(self.w)
        except SurveyError as error:
            raise self._no_overlap(f"the covariates tell {self.labels[0]} from {self.labels[1]}") from error

    def counterfactual(self) -> Counterfactual:
        kept = self._columns()
        x = self.covariates.x[:, kept]
        z = np.asfortranarray(np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)]))
        log_odds = self._fit(z)
        terms = self.covariates.terms
        sums = 1.0 * (terms.unique().to_numpy()[:, None] == terms[kept].to_numpy())
        found = Counterfactual(self.y, x, Logit(z, ~self.is_reference, self.w, log_odds), sums)

        names = self.covariates.names[kept]
        for name, column in zip(names, x.T, strict=True):
            self._require_within(found, column, repr(name))
            self._require_within(found, -column, repr(name))
        self._require_within(found, log_odds.round(8), "the covariates together")
        left = effective_rows(found.reweighted.w)
        if left < min(_FEW_ROWS, effective_rows(found.reference.w) / 4):
            raise self._no_overlap(f"reweighted to {self.labels[1]}, {self.labels[0]} is worth {left:.1f} rows")
        return found

    def _require_within(self, found: Counterfactual, values: Floats, what: str) -> None:
        share, expected = found.beyond(values, self.psu)
        if share > np.clip(_CHANCE * expected, *_BEYOND):
            reference, other = self.labels
            raise self._no_overlap(f"in {what}, {share:.0%} of {other} lies beyond every row of {reference}")


@dataclass(frozen=True)
class _Analysis:
    """What the parts of a gap, and its covariates' parts, are both made from."""

    scope: Scope
    context: Context
    variable: str
    target: _Target
    pairs: list[_Pair]
    #: -1 where the reference is the second group.
    sign: int

    def record(
        self,
        title: str,
        key: str,
        labels: list[str],
        split: Callable[[Counterfactual, Three], Traced],
        fitted: Sequence[Counterfactual],
    ) -> Record:
        """Rows run by domain, then label, then probability."""
        scope = self.scope
        outputs = len(labels) * self.target.count
        check_held(outputs, len(scope.weights), "rows", MOST_INFLUENCES)
        is_gap = np.isin(labels, _GAPS)[:, None]
        has_counterfactual = is_gap & (np.array(labels) != "total")[:, None]
        allowances: list[Floats] = []
        scores: list[Floats] = []

        def linearise(domain: int, weights: Floats) -> tuple[Floats, Floats]:
            found = fitted[domain]
            statistics = list(found.statistics(self.target.functionals))
            parts = [split(found, three) for three in statistics]
            estimate = np.stack([part.value for part in parts], axis=1).ravel()
            influence = np.stack([part.influence for part in parts], axis=1).reshape(outputs, -1)
            # As in svyqdiff, each of a gap's two quantiles may round by half a step.
            rounding = np.array([max(one.grain for one in three) for three in statistics]) / np.sqrt(2)
            unseen = np.array([found.unseen(three) for three in statistics])
            allowances.append(np.hypot(is_gap * rounding, has_counterfactual * unseen))
            scores.append(np.array([np.bincount(self.pairs[domain].psu, row * weights) for row in influence]))
            return self.sign * estimate, self.sign * influence

        statistic = linearised_by_domain(scope, outputs, linearise)
        measured = scope.measure(statistic)
        layout = Layout.of_outputs(scope.count, [self.variable], np.zeros(outputs, dtype=np.intp))
        layout = replace(layout, keys={key: pd.Index(np.repeat(labels, self.target.count).tolist() * scope.count)})
        if self.target.p is not None:
            layout = replace(layout, point_name="quantile", points=np.tile(self.target.p, scope.count * len(labels)))
        se = np.sqrt(measured.variance)
        record = Record(title, self.context, layout, measured.estimate, se, covariance_of(measured), "signed")
        record = with_limits(replace(record, influence=RowInfluence.of(scope, statistic)), scope, statistic)
        if self.context.robust:
            record = _guarded(record, scores, np.ravel(allowances))
        return explaining_gaps(record)

    def by_covariate(self, part: Part) -> "GapParts":
        terms = list(self.pairs[0].covariates.terms.unique())
        split = Counterfactual.composition if part == "composition" else Counterfactual.structure
        rest = ["(Specification error)"] if part == "composition" else ["(Intercept)", "(Reweighting error)"]
        title = f"{part.capitalize()} in the gap in the {self.target.name}"
        fitted = [pair.counterfactual() for pair in self.pairs]
        record = self.record(title, "covariate", terms + rest, split, fitted)
        return GapParts(record.stating({"Covariates' parts": "regression of the recentred influence function"}))


def _guarded(record: Record, scores: list[Floats], allowances: Floats) -> Record:
    """Robust limits for long-tailed scores, of which each domain has an (estimates, PSUs) array.

    They allow for one more PSU like the most influential, and have the degrees of freedom that the scores show.
    """
    largest = np.concatenate([np.abs(by_psu).max(axis=1) for by_psu in scores])
    spread = np.concatenate([np.linalg.norm(by_psu, axis=1) for by_psu in scores])
    left_by_design = np.minimum(np.nan_to_num(divide(record.se, spread)), 1)  # nothing, in a census
    df = np.minimum(record.df, np.concatenate([variance_df(by_psu) for by_psu in scores]))
    return widened(replace(record, row_df=df), left_by_design * np.hypot(largest, allowances))


class GapParts(Estimates):
    """The parts of a gap between two groups."""

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return GapParts(record)

    @styled()
    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """Each part along the quantiles or, for a single statistic, as a point on its interval. Returns the Axes."""
        from pysvydesign.estimates import plots

        record = self.record
        context, layout = record.context, record.layout
        limits = self._checked_limits(level)
        label = f"{context.label(layout.variables[0])}: {context.facts['Difference']}"
        (parts,) = layout.keys.values()
        each = len(layout.domain) // (len(context.n) * parts.nunique())
        if each == 1:
            ax = plots.intervals(ax, record.title, record, limits, self._level(level))
            ax.axvline(0, color="0.5", linewidth=0.8)
            return plots.finish(ax, f"{context.facts['Statistic'].capitalize()} of {label}", "")

        # Each part is drawn as if it were a domain.
        curve = np.arange(len(layout.domain)) // each
        domains = {name: pd.Index(labels[::each]) for name, labels in layout.groups(context).items()}
        drawn = replace(record, context=replace(context, domains=domains), layout=replace(layout, domain=curve))
        ax = plots.lines(ax, drawn, limits)
        ax.axhline(0, color="0.5", linewidth=0.8)
        return plots.finish(ax, "Cumulative probability", label, plots.shading(self._level(level), False))


class Decomposition(GapParts):
    """A gap's total, composition and structure. `by_covariate()` splits either of the last two."""

    def __init__(self, record: Record, analyses: Sequence[_Analysis]) -> None:
        """There is an analysis for each imputation."""
        super().__init__(record)
        self._analyses = analyses

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return Decomposition(record, [analysis for result in results for analysis in result._analyses])

    def by_covariate(self, part: Part = "composition") -> GapParts:
        """Each term's share of the `"composition"` or the `"structure"`, in a column `covariate`.

        The rows add up to that part. Composition ends with the specification error, which a linear regression of
        the recentred influence function leaves. Structure ends with the intercept and the reweighting error, and
        its split depends on each number's zero and each factor's reference level.
        """
        check_choice("part", part, ("composition", "structure"))
        first, *others = (analysis.by_covariate(part) for analysis in self._analyses)
        return GapParts(pooled_estimates([first, *others]).record) if others else first


def _read(
    state: State, formula: FormulaLike, covariates: FormulaLike, by: FormulaLike | None, na_rm: bool | None
) -> tuple[Selection, _Covariates]:
    """The selection's domains end with the group."""
    columns = state.frame.columns
    response, domains = read_groups(state, formula, by)
    model = parse(covariates, columns, "covariates")
    has_offset = any(part.function == "offset" for part in parts_of(model))
    if model.response or not model.terms or model.intercept is False or has_offset:
        raise SurveyError(
            'covariates is a one-sided formula with an intercept and no offset, such as "~age + education".'
        )
    compared = [*one_sided(response, columns, "formula"), one_sided(domains, columns, "by")[-1]]
    if repeated := [part.name for part in parts_of(model) if any(part.key == term.key for term in compared)]:
        raise SurveyError(f"{repeated[0]!r} is in the formula, so it cannot be in covariates too.")
    (y,) = read_numbers(state, response)
    selection = select(state, [y, *map(state.analysis_evaluator.regressor, parts_of(model))], domains, na_rm)
    if not selection.scope.sizes.all():
        empty = context_of(state, selection, {}).describe_some(np.flatnonzero(selection.scope.sizes == 0))
        raise SurveyError(f"No row of {empty} has the variable and all the covariates. Leave it out with subset=.")
    _, *chosen = selection.columns
    x, names, terms = ModelMatrix.fit(model, chosen).build(chosen, len(selection.scope.weights), dense=True)
    return selection, _Covariates(x[:, 1:], pd.Index(names[1:]), pd.Index(terms[1:]))


def _joined(groups: Selection) -> Selection:
    """With each domain's two groups as one."""
    rows = groups.scope.rows
    assert rows.domain is not None
    count = rows.count // 2
    scope = groups.scope.design.within(Rows(rows.index, rows.domain // 2 if count > 1 else None, count))
    domains = {name: labels[::2] for name, labels in list(groups.domains.items())[:-1]}
    return replace(groups, scope=scope, by=groups.by[:-1], domains=domains)


def _require_support(target: _Target, pair: _Pair, found: Counterfactual) -> None:
    if not np.ptp(pair.y):
        raise SurveyError(f"The variable is constant in {listing(pair.labels)}, so there is no gap to decompose.")
    names = (pair.labels[0], f"{pair.labels[0]}, reweighted,", pair.labels[1])
    for name, group in zip(names, (found.reference, found.reweighted, found.other), strict=True):
        if target.functionals is counterfactual.gini and not group.w @ group.y > 0:
            raise SurveyError(f"The mean of {name} is not positive, so it has no Gini index. Decompose its quantiles.")
        rows = effective_rows(group.w)
        if target.p is not None and (is_far := np.minimum(target.p, 1 - target.p) * rows < 1).any():
            raise SurveyError(
                f"{name} is worth {rows:.0f} rows, too few for its quantile at "
                f"{listing(f'{p:g}' for p in target.p[is_far])}. Ask for probabilities nearer the middle."
            )


def _imbalance(found: Counterfactual) -> float:
    """The most that a covariate's mean still differs, in the standard deviations of the two groups."""
    groups = (found.reference, found.other)
    variance = sum(np.average((g.x - g.centre) ** 2, axis=0, weights=np.abs(g.w)) for g in groups) / 2
    return float(np.max(np.abs(found.other.centre - found.reweighted.centre) / np.sqrt(variance)))


def _with_diagnostics(context: Context, fitted: Sequence[Counterfactual], group_df: Floats) -> Context:
    """A gap has no more degrees of freedom than either group has; nor, if robust, than the reweighted rows."""
    left = np.array([effective_rows(found.reweighted.w) for found in fitted])
    df = np.minimum(context.df, group_df.reshape(-1, 2).min(axis=1))
    context = replace(context, df=np.minimum(df, left - 1) if context.robust else df)
    imbalance = np.array([_imbalance(found) for found in fitted])
    context = context.noting(
        f"The reweighted group is worth {left.min():,.0f} rows, and its covariates' means are within "
        f"{imbalance.max():.2f} standard deviations of the other's{', in the worst domain' * (len(left) > 1)}."
    )
    return context.doubting(
        "The reweighting leaves the covariates far apart in {}, so some composition counts as structure. Add squares, "
        "logarithms or interactions to covariates=.",
        np.flatnonzero(imbalance > np.maximum(_MOST_IMBALANCE, 3 / np.sqrt(left))),
    )


@public()
def svydecompose(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    covariates: FormulaLike,
    statistic: Literal["mean", "median", "gini"] | Numbers = "mean",
    reference: Literal["first", "second"] = "first",
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> Decomposition:
    """Splits the gap between two groups into what their covariates account for, and the rest.

    A logistic regression reweights the first group to the second's covariates. Composition is the change that this
    makes, and structure is the gap that remains. The errors count the design and the fitted reweighting.

    Parameters
    ----------
    formula
        A numeric variable and a variable with two groups, as in `"y ~ wave"`. A gap is the second less the first.
    design
        The survey design.
    covariates
        A model's right-hand side, as in `"~age + I(age^2) + education"`. The groups must overlap in them.
    statistic
        `"mean"`, `"median"`, `"gini"`, or the probabilities of some quantiles.
    reference
        The group that is reweighted, so that composition is valued as in that group: `"first"` or `"second"`.
    by
        The variables whose combinations are the domains, within each of which the groups are compared.
    na_rm, inference, subset
        As in `svygini`.

    Returns
    -------
    Decomposition
        A row for each domain, `part` and probability. The parts are `"total"`, `"composition"` and `"structure"`.
        `by_covariate()` gives each covariate's share of a part.

    References
    ----------
    DiNardo, J., Fortin, N. M., and Lemieux, T. (1996). Labor market institutions and the distribution of wages,
    1973-1992: a semiparametric approach.

    Firpo, S., Fortin, N. M., and Lemieux, T. (2018). Decomposing wage distributions using recentered influence
    function regressions.

    Examples
    --------
    >>> from pysvydesign import datasets, svydecompose
    >>> gap = svydecompose("api00 ~ awards", datasets.schools_design(), covariates="~stype")
    >>> gap.to_frame()["part"].tolist()
    ['total', 'composition', 'structure']
    """
    check_choice("reference", reference, ("first", "second"))
    target = _Target.read(statistic)
    state = state_of(design).inferring(inference)
    groups, model = _read(state, formula, covariates, by, na_rm)
    of_groups = context_of(state, groups, {})
    first, second = two_groups(of_groups, "svydecompose")
    if (thin := np.flatnonzero(of_groups.df <= 0)).size:
        raise SurveyError(
            f"{of_groups.describe_some(thin)} lies within one PSU in each stratum, so its gap has no error. Merge it "
            "with another domain, or leave it out with subset=."
        )
    selection = _joined(groups)
    scope = selection.scope
    y = selection.values(0)
    side = int(reference == "second")
    is_reference = np.asarray(groups.scope.domain) % 2 == side
    clusters = scope.design.clusters
    psu = np.arange(len(y)) if clusters is None else scope.rows.take(clusters.psu)

    pairs = []
    fitted = []
    for domain in range(scope.count):
        rows = scope.members(domain)
        labels = (of_groups.describe(2 * domain + side), of_groups.describe(2 * domain + 1 - side))
        pair = _Pair(
            y[rows],
            scope.weights[rows],
            np.unique(psu[rows], return_inverse=True)[1],
            is_reference[rows],
            replace(model, x=model.x[rows]),
            labels,
        )
        pairs.append(pair)
        fitted.append(pair.counterfactual())
        _require_support(target, pair, fitted[-1])

    name = selection.columns[0].name
    reweighted, other = (second, first) if side else (first, second)
    facts = {
        "Statistic": target.name,
        "Difference": f"{second} less {first}",
        "Reweighting": f"{reweighted} to the covariates of {other}, by logistic regression",
        "Covariates": " + ".join(model.terms.unique()),
    }
    notes = top_code_notes(name, [y], "a gap that reaches it is distorted")
    context = _with_diagnostics(context_of(state, selection, facts, notes), fitted, of_groups.df)
    analysis = _Analysis(scope, context, name, target, pairs, -1 if side else 1)
    title = f"Decomposition of the gap in the {target.name}"
    record = analysis.record(title, "part", ["total", "composition", "structure"], Counterfactual.parts, fitted)
    return Decomposition(record, [analysis])
