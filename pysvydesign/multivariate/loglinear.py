"""Loglinear models of a table's estimated shares, and Rao and Scott's (1984) tests of them."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.calls.measuring import context_of
from pysvydesign.core.arrays import Bools, Floats
from pysvydesign.core.errors import SurveyError, check_choice, check_df, listing
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.hypothesis import Hypothesis, TailGrounds, WaldGrounds, f_tail, require_df
from pysvydesign.estimates.inference import Quantity
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.pooling import pool
from pysvydesign.estimates.record import Record
from pysvydesign.estimates.testing import exact_tail, saddlepoint_tail
from pysvydesign.formula.columns import Column, Factor, as_factor, as_number, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.matrix import ModelMatrix, parts_of
from pysvydesign.formula.terms import Formula, FormulaLike, parse, some_terms
from pysvydesign.models.base import OrthonormalBasis
from pysvydesign.models.comparison import SelfComparing, is_same_design
from pysvydesign.models.ratios import forest, with_tests
from pysvydesign.multivariate.chained import Chained
from pysvydesign.tables.chi_square import check_size, check_varies
from pysvydesign.tables.crossing import Crossed
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import check_held
from pysvydesign.variance.influence import MOST_INFLUENCES, Unsaved
from pysvydesign.variance.means import Mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Discrepancy: TypeAlias = Literal["LRT", "score"]
Tail: TypeAlias = Literal["F", "chisq", "lincom", "saddlepoint"]
_MOST_STEPS = 200
_EMPTY = 1e-11  # a fitted share that is on its way to zero
#: In an update, a dot that is no part of a name, a number or a quotation.
_DOT = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')|(?<![\w.])\.(?![\w.])""")


class CellShares(Unsaved):
    """A table that any number of models may share. Its cells run in the order of `Crossed.tally`."""

    def __init__(self, crossed: Crossed) -> None:
        check_size(crossed)
        if lone := [factor.name for factor in crossed.factors if len(factor.labels) < 2]:
            raise SurveyError(f"The rows have only one category of {listing(lone)}. Leave it out of the model.")
        self.crossed = crossed
        self.scope = crossed.selection.scope
        self.statistic = Mean(crossed.tally())
        self.shares = self.scope.value(self.statistic)
        if (self.shares < 0).any():
            raise SurveyError("A cell of the table has a negative weight. Calibrate with bounds=, or merge categories.")
        codes = np.indices(crossed.shape).reshape(len(crossed.shape), -1)
        pairs = zip(crossed.factors, codes, strict=True)
        self.cells = pd.DataFrame(
            {factor.name: pd.Categorical.from_codes(code, factor.labels, factor.ordered) for factor, code in pairs}
        )

    @cached_property
    def covariance(self) -> Floats:
        """What tests rest on."""
        if self.scope.count > 1:
            raise SurveyError("A test is of one domain's model. Fit it with subset=, in place of by=.")
        leverage = self.scope.precision.leverage[0] if self.crossed.state.robust else 1
        return leverage * self.scope.covariance(self.statistic)

    def df(self, given: float | None) -> float:
        require_df(float(self.scope.df[0]), 1, "a test of a loglinear model")
        if given is not None:
            return check_df(given)
        return float((self.scope.precision.df if self.crossed.state.robust else self.scope.df)[0])


def _coded(column: Column, is_factor: bool, less: bool) -> tuple[list[str], Floats]:
    """The names and values of one variable's columns. Categories' effects sum to zero, and are numbered as in R."""
    if not is_factor:
        return [column.name], as_number(column).values.reshape(column.size, 1)
    factor = as_factor(column).trimmed()
    coding = np.eye(len(factor.labels))
    if not less:
        return [column.name + label_text(label) for label in factor.labels], coding[factor.codes]
    names = [f"{column.name}{number}" for number in range(1, len(coding))]
    return names, (coding[:, :-1] - coding[:, -1:])[factor.codes]


def _model_matrix(formula: Formula, cells: pd.DataFrame) -> tuple[Floats, list[str], list[str]]:
    """The intercept and the columns after it, with their names and their terms' names."""
    evaluator = replace(Evaluator.of_sample(cells), where="the model's table")
    try:
        columns = [evaluator.column(part) for part in parts_of(formula)]
    except SurveyError as error:
        raise SurveyError(
            f"{error} The table has the categories of {listing(cells, 12)}. For other ones, make a column with "
            "design.assign(), and call svyloglin again."
        ) from error
    for column in columns:
        remedy = "Each row is a cell: leave out those without a score, such as refusals, with subset=."
        require_complete(column, "in the model's table", remedy)
    matrix = ModelMatrix.fit(formula, columns)
    blocks = []
    names: list[str] = []
    owners: list[str] = []
    for owner, block in matrix.blocks:
        product = np.ones((len(cells), 1))
        labels = [""]
        for part, less in block:
            more, values = _coded(columns[part], matrix.levels[part] is not None, less)
            product = (values[:, :, None] * product[:, None]).reshape(len(cells), -1)
            labels = [f"{label}:{name}" if label else name for name in more for label in labels]
        blocks.append(product)
        names += labels
        owners += [owner] * len(labels)
    return np.hstack(blocks), names, owners


def _information(x: Floats, fitted: Floats) -> Floats:
    """Of one multinomial draw, for each domain. The ridge keeps it invertible as a cell's share goes to zero."""
    centred = x - (fitted @ x)[:, None]
    return (centred * fitted[..., None]).swapaxes(1, 2) @ centred + 1e-15 * np.eye(x.shape[1])


def _maximised(x: Floats, shares: Floats) -> tuple[Floats, Bools]:
    """Each domain's coefficients by Newton's method, and whether they are finite."""
    coefficients = np.zeros((len(shares), x.shape[1]))
    reach = np.full(len(shares), np.inf)
    active = np.flatnonzero(np.isfinite(shares).all(axis=1))
    for _ in range(_MOST_STEPS):
        fitted = special.softmax(coefficients[active] @ x.T, axis=1)
        score = (shares[active] - fitted) @ x
        step = np.linalg.solve(_information(x, fitted), score[..., None])[..., 0]
        reach[active] = np.ptp(step @ x.T, axis=1) + 1e-300
        # The curvature changes by at most exp(reach) along a step, so one that is shortened thus always gains.
        coefficients[active] += step * (np.log1p(reach[active]) / reach[active])[:, None]
        active = active[np.abs(score).max(axis=1) > 1e-13]
        if not len(active):
            return coefficients, reach < 0.01  # on the way to infinity, the score vanishes but the steps do not
    raise SurveyError("The loglinear model does not converge. Merge sparse categories, or drop terms.")


@dataclass(frozen=True, eq=False)
class TableFit(Unsaved):
    table: CellShares
    formula: Formula
    #: The columns that are not aliased, with their names and terms. The intercept is not among them.
    x: Floats
    names: list[str]
    owners: list[str]
    aliased: list[str]
    #: By domain. Coefficients that would be infinite are NaN.
    coefficients: Floats
    fitted: Floats

    @classmethod
    def of(cls, table: CellShares, formula: Formula) -> "TableFit":
        if formula.response or formula.intercept is False or any(term.function == "offset" for term in formula.terms):
            raise SurveyError('A loglinear model has an intercept, and no response or offset, as in "~a * b + c".')
        x, names, owners = _model_matrix(formula, table.cells)
        basis = OrthonormalBasis.of(x)
        kept = np.flatnonzero(basis.kept)[1:]
        if not len(kept):
            raise SurveyError('The model has no terms that vary. Write, for example, "~a + b".')
        check_held(table.scope.count * len(kept), len(x), "cells", MOST_INFLUENCES)
        rotated = basis.apply(x)[:, 1:]
        solution, is_finite = _maximised(rotated, table.shares)
        coefficients = np.where(is_finite[:, None], solution @ basis.transform[kept, 1:].T, np.nan)
        fitted = np.where(np.isnan(table.shares), np.nan, special.softmax(solution @ rotated.T, axis=1))
        aliased = [names[column] for column in np.flatnonzero(~basis.kept)]
        names, owners = ([labels[column] for column in kept] for labels in (names, owners))
        return cls(table, formula, x[:, kept], names, owners, aliased, coefficients, fitted)

    @property
    def text(self) -> str:
        return " + ".join(term.name for term in sorted(self.formula.terms, key=lambda term: len(term.parts)))

    @cached_property
    def working(self) -> Floats:
        """The coefficients' covariance in each domain, for one multinomial draw."""
        is_unknown = np.isnan(self.coefficients[:, :1])
        return np.linalg.inv(_information(self.x, np.where(is_unknown, 1 / len(self.x), self.fitted)))

    def record(self) -> Record:
        table = self.table
        crossed = table.crossed
        coding = "; ".join(f"{factor.name}: {_numbered(factor)}" for factor in crossed.factors)
        statistic = Chained.tangent(table.statistic, table.shares, self.coefficients, self.x @ self.working)
        record = statistic.record(
            "Loglinear model",
            {"Model": self.text, "Effects sum to zero over": coding, "Intervals": "Wald"},
            crossed.state,
            crossed.selection,
            Layout.of_names(self.names, table.scope.count),
            Quantity(signed_rule=intervals.wald, is_jackknifed=True),
            "The coefficients are NaN in {}: empty cells make some infinite. Merge categories, or drop "
            "terms. fitted() and anova() still hold.",
        )
        if self.aliased:
            note = f"Left out, as other terms express them: {listing(self.aliased)}."
            record = replace(record, context=record.context.noting(note))
        return with_tests(record)

    def wald_test(self, terms: FormulaLike, df: float | None) -> Hypothesis:
        known = {term.key: term.name for term in self.formula.terms if term.name in self.owners}
        wanted = some_terms(terms, self.table.cells.columns, "terms")
        if unknown := [term.name for term in wanted if term.key not in known]:
            raise SurveyError(f"The model has no term {unknown[0]!r} to test, only {listing(known.values(), 12)}.")
        names = [known[term.key] for term in wanted]
        tested = np.flatnonzero(np.isin(self.owners, names))
        slopes = self.x @ self.working[0][:, tested]
        covariance = slopes.T @ self.table.covariance @ slopes
        if np.isnan(self.coefficients).any():
            raise SurveyError("Empty cells make some coefficients infinite, so use anova() for this test.")
        crossed = self.table.crossed
        below = self.table.df(df)
        if not crossed.state.robust and df is None:
            require_df(below, len(tested), "this Wald test")
            below -= len(tested) - 1
        working = self.working[0][np.ix_(tested, tested)] if crossed.state.robust and df is None else None
        labels = [self.names[column] for column in tested]
        estimate = self.coefficients[0, tested]
        grounds = WaldGrounds(labels, estimate, covariance, below, is_df_given=df is not None, working=working)
        context = context_of(crossed.state, crossed.selection, {"Terms": " + ".join(names)})
        return Hypothesis("Wald test", context, *grounds.outcome("this Wald test"), grounds=grounds)

    def _within(self, larger: "TableFit") -> tuple[Floats, Floats]:
        """The larger model's columns and fitted shares, in this table's order of cells."""
        ours, theirs = self.table, larger.table
        if set(ours.cells) != set(theirs.cells):
            raise SurveyError("The models are of different tables. Make one from the other, with its update().")
        rows = [np.asarray(table.scope.rows.index) for table in (ours, theirs)]
        if not np.array_equal(rows[0], rows[1]) or not is_same_design(ours.scope, theirs.scope):
            raise SurveyError("The models were fitted to different rows or designs. Fit both to the same ones.")
        axes = theirs.cells.columns.get_indexer(ours.cells.columns)
        order = np.arange(len(theirs.cells)).reshape(theirs.crossed.shape).transpose(axes).ravel()
        if len(order) != len(ours.cells) or not np.allclose(theirs.shares[:, order], ours.shares, rtol=1e-9, atol=0):
            raise SurveyError("The models were fitted to different data. Make one from the other, with its update().")
        x = np.column_stack([np.ones(len(order)), larger.x[order]])
        if not np.allclose(x @ np.linalg.lstsq(x, self.x, rcond=None)[0], self.x, atol=1e-7):
            raise SurveyError("The models are not nested: each has a term that the other cannot express.")
        return x, larger.fitted[0, order]

    def test_against(self, larger: "TableFit | None", method: Discrepancy, pval: Tail, df: float | None) -> Hypothesis:
        """With no larger model, against the table itself."""
        from scipy import linalg

        check_choice("method", method, get_args(Discrepancy))
        check_choice("pval", pval, get_args(Tail))
        table = self.table
        crossed = table.crossed
        covariance = table.covariance
        null = self.fitted[0]
        x, fitted = (np.eye(len(null)), table.shares[0]) if larger is None else self._within(larger)
        rows = int(table.scope.respondents[0])
        live = null > _EMPTY
        if method == "LRT":
            statistic = max(2 * rows * special.xlogy(table.shares[0, live], fitted[live] / null[live]).sum(), 0)
        else:
            statistic = rows * ((fitted - null)[live] ** 2 / null[live]).sum()

        # R takes the design effects at the larger fit and the table. An empty cell upsets the smaller fit's less.
        shares = null if crossed.state.robust else fitted
        live = shares > _EMPTY
        roots = np.sqrt(shares[live])[:, None]
        within = linalg.orth(roots * x[live], 1e-9)
        added = within @ linalg.null_space(np.hstack([roots, roots * self.x[live]]).T @ within, 1e-9) / roots
        if not added.shape[1]:
            raise SurveyError("Both sides fit the cells that have rows in the same way, so there is nothing to test.")
        information = _information(added, (null if crossed.state.robust else table.shares[0])[None, live])[0]
        spread = rows * added.T @ covariance[np.ix_(live, live)] @ added
        effects = np.maximum(np.linalg.eigvals(linalg.pinvh(information, rtol=1e-10) @ spread).real, 0)
        check_varies(float(effects.mean()))

        count = len(effects) if pval == "chisq" else float(effects.sum() ** 2 / (effects**2).sum())
        below = count * table.df(df)
        if pval == "chisq" or (pval != "F" and df is None and not crossed.state.robust):
            below = math.inf
        ratio = statistic / effects.sum()
        if pval == "F":
            outcome = (ratio, (count, below), f_tail(ratio, count, below))
        elif pval == "chisq":
            outcome = (statistic, (count, below), f_tail(ratio, count, below))
        else:
            tail = exact_tail if pval == "lincom" else saddlepoint_tail
            outcome = (statistic, (len(effects), below), tail(statistic, effects, below))
        name = "Deviance" if method == "LRT" else "Pearson's χ²"
        facts = {
            "Test": f"{name}, with Rao and Scott's correction ({pval})",
            "Terms": f"{'the whole table' if larger is None else larger.text}, against {self.text}",
            name: f"{statistic:.5g} on {len(effects)} terms, whose mean design effect is {effects.mean():.4g}",
        }
        title = "Test of fit" if larger is None else "Test of nested loglinear models"
        context = context_of(crossed.state, crossed.selection, facts)
        return Hypothesis(title, context, *outcome, grounds=TailGrounds.of(outcome))


def _numbered(factor: Factor) -> str:
    return listing((f"{number} = {label_text(label)}" for number, label in enumerate(factor.labels, 1)), 12)


class LoglinearEstimates(Estimates, SelfComparing):
    """A loglinear model's coefficients, without the intercept. `to_frame()` adds their `statistic` and `pvalue`."""

    def __init__(self, record: Record, fits: Sequence[TableFit]) -> None:
        super().__init__(record)
        #: The fit; or, for a pooled model, each imputation's. A pickle has None for each.
        self._kept = fits

    @property
    def _fits(self) -> Sequence[TableFit]:
        if None in self._kept:
            raise SurveyError("A pickled model holds no table. Run svyloglin again.")
        return self._kept

    def _pooled(self, record: Record, results: Sequence[Any]) -> "LoglinearEstimates":
        return LoglinearEstimates(with_tests(record), [fit for result in results for fit in result._kept])

    def _each(self, test: Callable[[TableFit], Hypothesis]) -> Hypothesis:
        tests = [test(fit) for fit in self._fits]
        return tests[0] if len(tests) == 1 else tests[0]._pooled(tests)

    def update(self, formula: str) -> "LoglinearEstimates":
        """Another model of the same table. A dot stands for this one's terms, as in `"~ .^2"` or `"~ . - a:b"`."""
        if not isinstance(formula, str):
            raise SurveyError('update takes a formula in a string, such as "~ . + a:b".')
        first = self._fits[0]
        terms = " + ".join(":".join(part.quoted for part in term.split()) for term in first.formula.terms)
        text = _DOT.sub(lambda found: found[1] or f"({terms})", re.sub(r"^\s*\.\s*~", "~", formula))
        changed = parse(text, first.table.cells.columns)
        fits = [TableFit.of(fit.table, changed) for fit in self._fits]
        records = [fit.record() for fit in fits]
        record = records[0] if len(records) == 1 else with_tests(pool(records))
        return LoglinearEstimates(replace(record, level=self.record.level), fits)

    def fitted(self) -> pd.Series:
        """Each cell's share of its domain under the model. A pooled model gives the imputations' mean."""
        cells = self._fits[0].table.cells
        shares = np.mean([fit.fitted for fit in self._fits], axis=0)
        domain = np.repeat(np.arange(len(shares)), len(cells))
        labels = {name: pd.concat([cells[name]] * len(shares)) for name in cells.columns}
        return pd.Series(shares.ravel(), index_of(self.record.context.by_columns(domain) | labels), name="fitted")

    def wald_test(self, terms: FormulaLike, *, df: float | None = None) -> Hypothesis:
        """An F test that all coefficients of some terms are zero. `df` replaces the denominator's."""
        return self._each(lambda fit: fit.wald_test(terms, df))

    @takes_r_arguments
    def anova(
        self,
        other: "Estimates | None" = None,
        *,
        method: Discrepancy = "LRT",
        pval: Tail = "F",
        df: float | None = None,
    ) -> Hypothesis:
        """Test the smaller of two nested models against the larger; or, with no other, this model's fit to its table.

        Parameters
        ----------
        other
            A model of the same table, as from `update()`.
        method
            `"LRT"` for the deviance, or `"score"` for Pearson's statistic.
        pval
            `"F"` is Rao and Scott's second-order correction, and `"chisq"` their first-order one. `"lincom"` refers
            the statistic to its limit, a weighted sum of χ² terms, and `"saddlepoint"` approximates that.
        df
            Replaces the design's degrees of freedom.
        """
        if other is None:
            return self._each(lambda fit: fit.test_against(None, method, pval, df))
        if not isinstance(other, LoglinearEstimates) or len(other._fits) != len(self._fits):
            raise SurveyError("A loglinear model is compared with another of the same table, as from its update().")
        smaller, larger = sorted([self, other], key=len)
        partners = dict(zip(smaller._fits, larger._fits, strict=True))
        return smaller._each(lambda fit: fit.test_against(partners[fit], method, pval, df))

    @styled()
    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """The coefficients with their intervals. Returns the Axes."""
        return forest(ax, "Loglinear coefficient", self.record, self._checked_limits(level), self._level(level), 0)
