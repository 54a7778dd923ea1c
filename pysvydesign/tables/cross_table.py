"""`svycrosstab`, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.errors import Notes, SurveyError, check_choice, counted
from pysvydesign.core.summary import Summary
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.derived import pooled_estimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis
from pysvydesign.estimates.layout import apart_from
from pysvydesign.estimates.pooling import fullest, require_same
from pysvydesign.estimates.printing import Marks, design_note, limits_note, tidy_table, users_text
from pysvydesign.formula.columns import Factor
from pysvydesign.formula.labels import in_order, label_text
from pysvydesign.formula.terms import FormulaLike, some_terms
from pysvydesign.report import Cell, Exportable, Format, Heading, Table
from pysvydesign.report.exportable import Thresholds
from pysvydesign.report.table import number_text
from pysvydesign.tables.api import svychisq
from pysvydesign.tables.describing import design_with, present_only, shares_of, try_test
from pysvydesign.variance import intervals

Percent: TypeAlias = Literal["row", "column", "cell"]
_RULES: dict[str, intervals.Interval] = {"logit": intervals.logit, "beta": intervals.beta}


@dataclass(frozen=True)
class _Block:
    """Some of the table's shares, with each one's row and column. A margin comes after the last category."""

    shares: Estimates
    row: Sequence[int]
    column: Sequence[int]


@dataclass(frozen=True, repr=False)
class CrossTable(Exportable):
    """Two variables' weighted percentages, with limits and margins."""

    _names: tuple[str, str]
    _categories: tuple[list[Any], list[Any]]
    _percent: Percent
    #: The cells, and then the margins.
    _blocks: list[_Block]
    #: The sampled rows in each cell and margin.
    _counts: Any
    _notes: list[str]
    #: The test of independence, if there is one.
    test: Hypothesis | None

    @property
    def cells(self) -> Estimates:
        """The cells' proportions as a result, for `vcov()`, `svycontrast` and `plot()`."""
        return self._blocks[0].shares

    @property
    def notes(self) -> tuple[str, ...]:
        """Rows left out, and doubts raised."""
        return tuple(dict.fromkeys([*self.cells.notes, *self._notes]))

    def _pooled(self, tables: Sequence[Self]) -> Self:
        """From this table in every imputation."""
        require_same("variables", [table._names for table in tables])
        require_same("percent=", [table._percent for table in tables])
        cells = [list(product(*table._categories)) for table in tables]
        position = fullest(cells, " and ".join(self._names))
        full = tables[position]
        # Pooled estimates keep the order of a first result that has them all.
        in_turn = [full, *tables[:position], *tables[position + 1 :]]
        blocks = [
            replace(versions[0], shares=pooled_estimates([block.shares for block in versions]))
            for versions in zip(*(table._blocks for table in in_turn), strict=True)
        ]
        counts = np.zeros(full._counts.shape)
        for table in tables:
            rows, columns = (
                [*map(whole.index, seen), -1] for whole, seen in zip(full._categories, table._categories, strict=True)
            )
            counts[np.ix_(rows, columns)] += table._counts / len(tables)
        tests = [table.test for table in tables if table.test is not None]
        test = tests[0]._pooled(tests) if len(tests) == len(tables) else None
        notes = list(dict.fromkeys(note for table in tables for note in table._notes))
        notes.append("Counts are averages over the imputations." + " The test is pooled by D2." * (test is not None))
        return replace(full, _blocks=blocks, _counts=counts.round().astype(int), _notes=notes, test=test)

    def _labelled(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        parts = []
        levels = [in_order(np.fromiter([*categories, "Total"], dtype=object)) for categories in self._categories]
        for block, frame in zip(self._blocks, frames, strict=True):
            part = frame.loc[:, "estimate":].copy()
            for axis, places in enumerate((block.row, block.column)):
                name = self._names[axis] + "_by" * (self._names[axis] in part)
                part.insert(axis, name, levels[axis].take(places))
            parts.append(part)
        return pd.concat(parts, ignore_index=True)

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """A row for each cell and margin, as a proportion. `n` counts the denominator's rows, and `count` its own."""
        return self._labelled(
            [block.shares.to_frame(level).assign(count=self._counts[block.row, block.column]) for block in self._blocks]
        )

    def reliability(self, *, cv: Thresholds = None) -> pd.DataFrame:
        """Whether each cell and margin is fit to publish, as in any result's `reliability`."""
        return self._labelled([block.shares.reliability(cv=cv) for block in self._blocks])

    def summary(self) -> Summary:
        """The table."""
        return self.formatted().summary()

    def _arranged(self, form: Format) -> Table:
        """The cells without their margins."""
        block = self._blocks[0]
        level = self.cells._level(form.level)
        numbers = self.cells.to_frame(level).loc[:, "estimate":]
        places = zip(self._names, self._categories, (block.row, block.column), strict=True)
        labels = {name: [categories[code] for code in codes] for name, categories, codes in places}
        frame = pd.DataFrame(apart_from(["variable", *numbers], labels))
        frame = frame.assign(variable=f"{self._percent} shares").join(numbers)
        return tidy_table(frame, self.cells.record, self.cells._verdicts(form.cv), form, level)

    def _formatted(self, form: Format) -> Table:
        if form.is_arranged:
            return self._arranged(replace(form, percent=form.percent is not False))
        marks = Marks(form)
        factor = 1 if form.percent is False else 100
        places = form.places(3 if form.percent is False else 1)
        grid: dict[tuple[int, int], Cell] = {}
        for block in self._blocks:
            values = factor * block.shares.to_frame(form.level)[["estimate", "lower", "upper"]].to_numpy()
            verdicts = block.shares._verdicts(form.cv)
            for position, place in enumerate(zip(block.row, block.column, strict=True)):
                estimate, lower, upper = (number_text(value, places) or "–" for value in values[position])
                text = f"{estimate} ({lower}, {upper})"
                grid[place] = marks.cell(text, verdicts["status"][position], verdicts["flag"][position])

        context = self.cells.record.context
        labels = form.names(context.labels)
        down, across = (labels.get(name, name) for name in self._names)
        rows, columns = (range(len(categories) + 1) for categories in self._categories)
        headings = [
            Heading(down, numeric=False),
            *(Heading(label_text(category), across) for category in self._categories[1]),
        ]
        headings += [Heading("Total"), Heading("n")]
        whole = Cell.number(factor, places)
        body = [
            [
                Cell.label(label),
                *(grid.get((row, column), whole) for column in columns),
                Cell.number(self._counts[row, -1]),
            ]
            for row, label in zip(rows, [*self._categories[0], "Total"], strict=True)
        ]
        body.append([Cell("n"), *map(Cell.number, self._counts[-1])])

        what = "proportions" if form.percent is False else "percentages"
        level = self.cells._level(form.level)
        notes = [f"Weighted {self._percent} {what}; n counts sampled rows. {limits_note(context, level)}"]
        if self.test is not None:
            df = " and ".join(f"{part:.1f}" for part in np.ravel(self.test.df))
            pvalue = "< 0.001" if self.test.pvalue < 0.001 else f"= {self.test.pvalue:.3f}"
            notes.append(f"Test of independence: Rao-Scott F = {self.test.statistic:.2f} on {df} df, p {pvalue}.")
        notes += [design_note(context), *self.notes, *marks.notes()]
        return Table(
            headings, body, notes, verbatim=(*users_text(context), down, *map(str, self._categories[1]), across)
        )


@public()
def svycrosstab(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    percent: Percent = "row",
    method: Literal["logit", "beta"] | None = None,
    test: bool = True,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> CrossTable:
    """A cross-table of weighted percentages, with margins, and limits that stay between 0 and 100.

    Parameters
    ----------
    formula
        Two variables, as in `"~a + b"`: the first runs down and the second across. Rows that lack either are left out.
    design
        The survey design.
    percent
        What sums to 100: each `"row"`, each `"column"`, or every `"cell"` together.
    method
        Gives classical limits: `"logit"`, which are `svyciprop`'s `"xlogit"`, or Korn and Graubard's `"beta"`.
    test
        Whether to test independence, by Rao and Scott's F.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    CrossTable
        It prints, exports, and has `to_frame()`, `reliability()`, `cells` and `test`.

    References
    ----------
    Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. *Annals of Statistics* 12, 46-60.

    Examples
    --------
    >>> from pysvydesign import datasets
    >>> svycrosstab("~stype + awards", datasets.schools_design()).formatted().to_frame()["n"].tolist()
    ['83', '20', '23', '126', '']
    """
    check_choice("percent", percent, get_args(Percent))
    state = state_of(design).inferring(inference, "robust" if method is None else "classical")
    method = "logit" if method is None else method
    check_choice("method", method, _RULES)
    check_choice("test", test, (True, False))
    terms = some_terms(formula, state.frame.columns)
    if len(terms) != 2:
        raise SurveyError('svycrosstab crosses two variables, as in "~a + b". Cross more with interaction().')
    factors = [present_only(state, state.analysis_evaluator.factor(term)) for term in terms]
    lacking = factors[0].missing | factors[1].missing
    down, across = (
        present_only(state, replace(factor, codes=np.where(lacking, -1, factor.codes))) for factor in factors
    )
    if not len(down.labels):
        raise SurveyError("No row has a value of both variables, so the table is empty. Check the subset.")

    height = len(down.labels)
    width = len(across.labels)
    rows, columns = np.indices((height, width))
    names = [f"{label_text(first)}:{label_text(second)}" for first in down.labels for second in across.labels]
    if len(set(names)) < len(names):  # colons in the labels themselves
        names = [repr((first, second)) for first in down.labels for second in across.labels]
    codes = np.where(down.missing, -1, down.codes * width + across.codes)
    cell = Factor(f"{down.name}:{across.name}", codes, pd.Index(names))
    rule = _RULES[method]
    if percent == "row":
        blocks = [_Block(shares_of(state, across, down, rule), rows.ravel().tolist(), columns.ravel().tolist())]
    elif percent == "column":
        blocks = [_Block(shares_of(state, down, across, rule), rows.T.ravel().tolist(), columns.T.ravel().tolist())]
    else:
        blocks = [_Block(shares_of(state, cell, None, rule), rows.ravel().tolist(), columns.ravel().tolist())]
    if percent != "column":
        blocks.append(_Block(shares_of(state, across, None, rule), [height] * width, list(range(width))))
    if percent != "row":
        blocks.append(_Block(shares_of(state, down, None, rule), list(range(height)), [width] * height))

    lost, *counts = np.bincount(cell.take(state.eligible).codes + 1, minlength=len(names) + 1).tolist()
    table = np.reshape(counts, (height, width))
    table = np.column_stack([table, table.sum(axis=1)])
    table = np.vstack([table, table.sum(axis=0)])
    if lost:
        cells = blocks[0].shares
        left_out = f"{counted(lost, 'row')} with a missing {down.name} or {across.name}: left out."
        cells.record = replace(cells.record, context=cells.record.context.noting(left_out))
    notes = Notes()
    tested = None
    if test:
        both = design_with(state, [down, across])
        tested = try_test(lambda: svychisq([down.name, across.name], both), "the table", notes)
    categories = (down.labels.tolist(), across.labels.tolist())
    return CrossTable((down.name, across.name), categories, percent, blocks, table, notes, tested)
