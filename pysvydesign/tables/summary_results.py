"""The result of `svysummary`: each variable's cells and standardised difference, their pooling, and the table."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import Notes, SurveyError
from pysvydesign.core.summary import Summary
from pysvydesign.estimates.hypothesis import Grounds, pool_grounds
from pysvydesign.estimates.layout import Context
from pysvydesign.estimates.pooling import (
    FIRST_VARIANCE,
    Rubin,
    fullest,
    pooled_context,
    require_same,
    require_same_choices,
    takes_variance_from_first,
)
from pysvydesign.estimates.printing import Marks, design_note, users_text
from pysvydesign.estimates.reliability import LEVEL, Judged, assess
from pysvydesign.formula.labels import in_order, label_text
from pysvydesign.report import Cell, Exportable, Format, Heading, Table, decimals_for
from pysvydesign.report.exportable import Labels, Thresholds
from pysvydesign.report.table import number_text
from pysvydesign.variance.intervals import critical_value

Statistic: TypeAlias = Literal["mean_se", "mean_sd", "median"]
_CAPTIONS = {"mean_se": "mean (SE)", "mean_sd": "mean (SD)", "median": "median (Q1, Q3)"}
_NUMBERS = ["n", "missing", "estimate", "se", "sd", "q1", "q3", "df"]


@dataclass(frozen=True)
class Described:
    """One variable in every column of the table."""

    name: str
    kind: Statistic | Literal["categories", "trait"]
    #: A row for each column and category: `place` numbers the column, and `rows` is the denominator's count.
    cells: pd.DataFrame
    test: str = ""
    pvalue: float = np.nan
    smd: float = np.nan
    #: Those of the test, for pooling.
    grounds: Grounds | None = None

    @property
    def is_share(self) -> bool:
        return self.kind in ("categories", "trait")

    def verdicts(self, cv: Thresholds) -> dict[str, Any]:
        """A mean or median that can be negative is not judged by its size."""
        names = ("estimate", "se", "rows", "df", "lower", "upper")
        estimate, se, rows, df, lower, upper = (self.cells[name].to_numpy() for name in names)
        scale = np.full(len(estimate), "share") if self.is_share else self.cells["scale"].to_numpy()
        return assess(Judged(estimate, se, rows, df, scale, lower, upper), cv)


def standardised_difference(described: Described, before: int) -> float:
    """`before` counts the columns that come before the groups."""
    cells = described.cells
    in_groups = cells["place"].to_numpy() >= before
    if not described.is_share:
        variances = cells["sd"].to_numpy()[in_groups] ** 2
        return _mean_distance(cells["mean"].to_numpy()[in_groups, None], variances[:, None, None])
    shares = cells["estimate"].to_numpy()[in_groups].reshape(cells["place"].max() + 1 - before, -1)
    if described.kind == "trait":
        shares = np.hstack([1 - shares, shares])
    return _mean_distance(shares, np.array([np.diag(group) - np.outer(group, group) for group in shares]))


def _mean_distance(means: Floats, covariances: Floats) -> float:
    """Mahalanobis' distance between two groups' (groups, k) means on their mean covariance, averaged over the pairs.

    For one measurement it is |m₁ - m₂| / √((v₁ + v₂) / 2). It is infinite where groups differ and do not vary.
    """
    if len(means) < 2 or np.isnan(means).any() or np.isnan(covariances).any():
        return np.nan
    distances = []
    for first, second in itertools.combinations(range(len(means)), 2):
        gap = means[first] - means[second]
        pooled = (covariances[first] + covariances[second]) / 2
        size = np.abs(means[[first, second]]).max()
        values, vectors = np.linalg.eigh(pooled)
        varies = values > max(1e-12 * values.max(), (1e-12 * size) ** 2)
        along = vectors.T @ gap
        is_apart = (np.abs(along[~varies]) > 1e-8 * size).any()
        distances.append(np.inf if is_apart else np.sqrt((along[varies] ** 2 / values[varies]).sum()))
    return float(np.mean(distances))


def _pooled_variable(versions: Sequence[Described], from_first: bool, notes: Notes) -> Described:
    """From one variable in every imputation, without its standardised difference."""
    first = versions[0]
    require_same(f"way to describe {first.name}", [version.kind for version in versions])
    cells = _pooled_cells(first.name, [version.cells for version in versions], from_first)
    if (cells["estimate"].isna() & (cells["rows"] > 0)).any():
        notes.doubt(f"Not every imputation has a value of {first.name} in every group, so a pooled cell is NaN.")
    untested = Described(first.name, first.kind, cells)
    if not all(version.test for version in versions):  # their notes say why
        return untested
    try:
        _, _, pvalue = pool_grounds([version.grounds for version in versions], from_first)
    except SurveyError as error:
        notes.doubt(f"No p-value for {first.name}. {error}")
        return untested
    return replace(untested, test=first.test, pvalue=pvalue)


def _pooled_cells(name: str, tables: Sequence[pd.DataFrame], from_first: bool) -> pd.DataFrame:
    categories = [table["category"][table["place"] == 0].tolist() for table in tables]
    full = tables[fullest(categories, name)]
    tables = [_with_cells_of(full, table) for table in tables]

    def stacked(column: str) -> Floats:
        """Of shape (imputations, cells)."""
        return np.array([table[column] for table in tables], dtype=float)

    variances = stacked("se") ** 2
    rubin = Rubin.of(stacked("estimate"), variances[:1] if from_first else variances)
    se = np.sqrt(rubin.total)
    df = rubin.df(stacked("df").min(axis=0))
    margin = critical_value(LEVEL, df) * se
    pooled = full.assign(
        estimate=rubin.estimate, se=se, df=df, lower=rubin.estimate - margin, upper=rubin.estimate + margin
    )
    for count in ("n", "rows", "missing"):
        pooled[count] = stacked(count).mean(axis=0).round().astype(int)
    for column in full.columns.intersection(["mean", "q1", "q3"]):
        pooled[column] = stacked(column).mean(axis=0)
    if "sd" in full:
        pooled["sd"] = np.sqrt(np.square(stacked("sd")).mean(axis=0))
        if any((table["scale"] == "signed").any() for table in tables):
            pooled["scale"] = "signed"
    return pooled


def _with_cells_of(full: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A category that an imputation lacks is zero there, in every column that has rows."""
    if table["category"].equals(full["category"]):
        return table
    keys = ["place", "category"]
    filled = full[keys].merge(table[[*keys, "estimate", "se", "n"]], how="left", indicator=True)
    filled = filled.join(table.groupby("place")[["df", "rows", "missing"]].first(), on="place")
    filled.loc[(filled["_merge"] == "left_only") & (filled["rows"] > 0), ["estimate", "se"]] = 0.0
    return filled.fillna({"n": 0})


@dataclass(frozen=True, repr=False)
class SummaryTable(Exportable):
    """Variables described by group and overall, as in a paper's Table 1."""

    _context: Context
    _variables: list[Described]
    #: The label and the number of rows of each column.
    _groups: list[tuple[Any, int]]
    #: The grouping variable, and the number of columns that come before its own.
    _by: str
    _before: int
    _shows_tests: bool
    _shows_smd: bool
    _labels: Labels
    _notes: list[str]

    @property
    def notes(self) -> tuple[str, ...]:
        """Rows that are in no group, tests that could not be made, and cautions about the design."""
        return (*self._notes, *self._context.remarks)

    def _pooled(self, tables: Sequence[Self]) -> Self:
        """From this table in every imputation."""
        contexts = [table._context for table in tables]
        require_same_choices(contexts)
        require_same("variables", [[variable.name for variable in table._variables] for table in tables])
        require_same("groups", [(table._by, [label for label, _ in table._groups]) for table in tables])
        require_same("test= or smd=", [(table._shows_tests, table._shows_smd) for table in tables])
        from_first = takes_variance_from_first(contexts)
        notes = Notes(dict.fromkeys(note for table in tables for note in table._notes))
        variables = []
        for versions in zip(*(table._variables for table in tables), strict=True):
            variable = _pooled_variable(versions, from_first, notes)
            if self._shows_smd:
                variable = replace(variable, smd=standardised_difference(variable, self._before))
            variables.append(variable)
        notes.append("Counts are averages over the imputations.")
        if self._shows_tests:
            notes.append("p-values are pooled by D1 for means and medians, and by D2 for categories.")
        if from_first:
            notes.append(FIRST_VARIANCE)
        sizes = np.mean([[rows for _, rows in table._groups] for table in tables], axis=0)
        groups = [(label, round(size)) for (label, _), size in zip(self._groups, sizes, strict=True)]
        return replace(self, _context=pooled_context(contexts), _variables=variables, _groups=groups, _notes=notes)

    def _stacked(self, name: str, dtype: Any = None) -> Any:
        """A column of every variable's cells; NaN for a variable without it."""
        tables = [variable.cells for variable in self._variables]
        return np.concatenate(
            [table[name].to_numpy(dtype) if name in table else np.full(len(table), np.nan) for table in tables]
        )

    def _repeated(self, by_variable: list[Any]) -> Any:
        return np.repeat(by_variable, [len(variable.cells) for variable in self._variables])

    def _keys(self) -> dict[str, Any]:
        return {
            "variable": self._repeated([variable.name for variable in self._variables]),
            "category": in_order(self._stacked("category", object)),
            "group": in_order(np.fromiter((self._groups[place][0] for place in self._stacked("place")), dtype=object)),
        }

    def to_frame(self) -> pd.DataFrame:
        """Every digit: a row for each variable, category and group. `n` and `missing` count rows."""
        columns = self._keys() | {name: self._stacked(name) for name in _NUMBERS}
        columns["pvalue"] = self._repeated([variable.pvalue for variable in self._variables])
        columns["smd"] = self._repeated([variable.smd for variable in self._variables])
        return pd.DataFrame(columns)

    def reliability(self, *, cv: Thresholds = None) -> pd.DataFrame:
        """Whether each cell is fit to publish, as in any result's `reliability`."""
        verdicts = pd.concat([pd.DataFrame(variable.verdicts(cv)) for variable in self._variables], ignore_index=True)
        return pd.DataFrame(self._keys()).join(verdicts)

    def summary(self) -> Summary:
        """The table."""
        return self.formatted().summary()

    def _formatted(self, form: Format) -> Table:
        form.refuse_arranging("A summary table")
        labels = form.names(replace(form, labels=self._labels).names(self._context.labels))
        headings = [Heading("Characteristic", numeric=False)]
        for place, (group, rows) in enumerate(self._groups):
            above = labels.get(self._by, self._by) if place >= self._before else ""
            headings.append(Heading(f"{label_text(group)} (n\u00a0=\u00a0{rows:,})", above))
        headings += [Heading("p-value")] * self._shows_tests + [Heading("SMD")] * self._shows_smd
        marks = Marks(form)
        body = [
            row
            for variable in self._variables
            for row in self._rows(variable, labels.get(variable.name, variable.name), marks)
        ]

        notes = ["n counts sampled rows. All else is weighted, and uses the rows that have a value of that variable."]
        if tests := dict.fromkeys(variable.test for variable in self._variables if variable.test):
            notes.append(f"Design-based p-values: {'; '.join(tests)}.")
        if self._shows_smd:
            averaged = ", averaged over the pairs of groups" * (len(self._groups) - self._before > 2)
            notes.append(f"SMD: absolute standardised mean difference{averaged}.")
        notes += [design_note(self._context), *self.notes, *marks.notes()]
        groups = [label_text(group) for group, _ in self._groups]
        return Table(headings, body, notes, verbatim=(*users_text(self._context), *groups, *labels.values()))

    def _rows(self, variable: Described, label: str, marks: Marks) -> list[list[Cell]]:
        verdicts = variable.verdicts(marks.form.cv)
        texts = _share_texts(variable.cells, marks.form) if variable.is_share else _number_texts(variable, marks.form)
        has_rows = variable.cells["rows"].to_numpy() > 0
        judged = zip(texts, verdicts["status"], verdicts["flag"], has_rows, strict=True)
        cells = [marks.cell(text, status, flag) if is_filled else Cell("–") for text, status, flag, is_filled in judged]
        count = len(cells) // len(self._groups)
        across = [cells[category::count] for category in range(count)]

        shares = "n (proportion)" if marks.form.percent is False else "n (%)"
        name = Cell.label(f"{label}, {_CAPTIONS.get(variable.kind, shares)}")
        smd = Cell.number(variable.smd, 2)
        in_groups = np.asarray(verdicts["status"])[variable.cells["place"].to_numpy() >= self._before]
        if smd.text and any(map(marks.hides, in_groups)):
            smd = Cell("†")  # it is as unreliable as the hidden estimate, and would give that away
        compared = [Cell.pvalue(variable.pvalue)] * self._shows_tests + [smd] * self._shows_smd
        if variable.kind == "categories":
            rows = [[name, *[Cell()] * len(self._groups), *compared]]
            for category, of_category in zip(variable.cells["category"], across, strict=False):
                rows.append([Cell.label(category, indented=True), *of_category])
        else:
            rows = [[name, *across[0], *compared]]
        if (missing := variable.cells["missing"].iloc[::count]).any():
            rows.append([Cell.label("Missing, n", indented=True), *map(Cell.number, missing)])
        return rows


def _share_texts(cells: pd.DataFrame, form: Format) -> list[str]:
    factor = 1 if form.percent is False else 100
    places = form.places(3 if form.percent is False else 1)
    return [
        f"{n:,} ({number_text(factor * share, places)})" for n, share in zip(cells["n"], cells["estimate"], strict=True)
    ]


def _number_texts(variable: Described, form: Format) -> list[str]:
    """Every group has the same decimal places, which the typical error or spread decides."""
    cells = variable.cells
    beside = {"mean_se": ["se"], "mean_sd": ["sd"], "median": ["q1", "q3"]}[variable.kind]
    spreads = cells["q3"] - cells["q1"] if variable.kind == "median" else cells[beside[0]]
    spreads = spreads[spreads > 1e-10 * cells["estimate"].abs()]
    shown = np.nan_to_num(cells[["estimate", *beside]].to_numpy())
    digits = 2 if variable.kind == "mean_se" else 3
    usual = decimals_for(spreads.median(), digits) if len(spreads) else decimals_for(np.abs(shown).max(), 3)
    if (shown == shown.round()).all():
        usual = 0
    places = form.places(usual)
    texts = []
    for estimate, *others in cells[["estimate", *beside]].itertuples(index=False):
        others_text = ", ".join(number_text(value, places) or "–" for value in others)
        texts.append(f"{number_text(estimate, places)} ({others_text})")
    return texts
