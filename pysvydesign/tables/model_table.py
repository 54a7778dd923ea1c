"""`model_table`, and its result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.core.summary import Summary
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.printing import Marks, design_note, limits_note, users_text
from pysvydesign.formula.labels import in_order, label_text
from pysvydesign.formula.matrix import INTERCEPT, Predictors, parts_of
from pysvydesign.models.mle import StackedPredictors
from pysvydesign.models.results import ModelEstimates
from pysvydesign.report import Cell, Exportable, Format, Heading, Table, decimals_for
from pysvydesign.report.table import number_text

_THRESHOLDS = "Thresholds"
_NUMBERS = ["estimate", "se", "lower", "upper", "df", "n", "pvalue"]


@dataclass(frozen=True)
class _Line:
    """A row of the table. `level` is empty for a term that has one coefficient of its own name."""

    term: str
    level: str
    #: The name of its coefficient; None for a reference level.
    coefficient: str | None


def _lines(predictors: Predictors) -> list[_Line]:
    matrix = predictors.matrix
    parts = parts_of(matrix.formula)
    lines = []
    for term, block in matrix.blocks:
        # As in the matrix, the first part's categories vary fastest.
        combinations: list[list[str]] = [[]]
        for part, is_reduced in block:
            if (levels := matrix.levels[part]) is not None:
                kept = [label_text(level) for level in levels[is_reduced:]]
                combinations = [[*earlier, level] for level in kept for earlier in combinations]
                if is_reduced and len(block) == 1:
                    lines.append(_Line(term, label_text(levels[0]), None))
        names = [name for name, owner in zip(predictors.names, predictors.owners, strict=True) if owner == term]
        if len(names) == len(combinations):
            shown = [" × ".join(levels) for levels in combinations]
        else:  # a spline, or a term in several blocks
            shown = [name.removeprefix(parts[block[0][0]].name) if len(block) == 1 else name for name in names]
        lines += [_Line(term, level, name) for level, name in zip(shown, names, strict=True)]
    return list(dict.fromkeys(lines))


@dataclass(frozen=True)
class _ModelColumn:
    """One equation of a model, in one domain."""

    name: str
    model: ModelEstimates
    shown: Estimates
    #: For each term and level, its row of `shown`; None for a reference level.
    rows: dict[tuple[str, str], int | None]

    @property
    def measure(self) -> str:
        if self.shown is self.model:
            return "Coefficient"
        return self.model.fits[0].kind.ratio.replace("ratios", "ratio").replace("Ratios", "Ratio")


def _columns_of(name: str, model: ModelEstimates, exponentiate: bool | None) -> Iterator[_ModelColumn]:
    kind = model.fits[0].kind
    if exponentiate is None:
        exponentiate = "logit" in kind.link or "log" in kind.link.split()
    shown = model.exponentiated() if exponentiate else model
    record = model.record
    layout = record.layout
    points = np.zeros(len(model)) if layout.points is None else layout.points
    keys = zip(
        layout.domain.tolist(),
        points.tolist(),
        (layout.variables[variable] for variable in layout.variable),
        strict=True,
    )
    position = {key: row for row, key in enumerate(keys)}
    predictors = model.fits[0].predictors
    equations: Mapping[str, Predictors] = dict.fromkeys(kind.prefixes, predictors)
    if isinstance(predictors, StackedPredictors):
        equations = predictors.equations
    lines_of: dict[str, list[_Line]] = {}
    for prefix, equation in equations.items():
        lines = [line for line in _lines(equation) if not (exponentiate and line.term == INTERCEPT)]
        if not exponentiate:
            lines += [_Line(_THRESHOLDS, threshold, threshold) for threshold in kind.thresholds]
        if lines or not lines_of:
            lines_of[prefix] = lines
    for domain in range(len(record.context.n)):
        for point in dict.fromkeys(points.tolist()):
            for prefix, lines in lines_of.items():
                rows: dict[tuple[str, str], int | None] = {}
                for line in lines:
                    if line.coefficient is None:
                        rows[line.term, line.level] = None
                    elif (key := (domain, point, prefix + line.coefficient)) in position:
                        rows[line.term, line.level] = position[key]
                words = [name, record.context.describe(domain) if record.context.domains else ""]
                words += ["" if layout.points is None else f"quantile {point:g}", prefix.rstrip(":. ")]
                yield _ModelColumn(", ".join(filter(None, words)), model, shown, rows)


@dataclass(frozen=True, repr=False)
class ModelTable(Exportable):
    """Models side by side, with each factor's reference level."""

    _columns: list[_ModelColumn]
    _shows_pvalues: bool

    def _terms(self) -> dict[str, list[str]]:
        """Each term's levels, in order of first appearance."""
        terms: dict[str, list[str]] = {}
        for term, level in dict.fromkeys(key for column in self._columns for key in column.rows):
            terms.setdefault(term, []).append(level)
        return dict(sorted(terms.items(), key=lambda item: (item[0] != INTERCEPT, item[0] == _THRESHOLDS)))

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """Every digit: a row for each model, term and level. A `reference` level has no numbers."""
        records = []
        for column in self._columns:
            numbers = column.shown.to_frame(level)[_NUMBERS]
            for (term, category), row in column.rows.items():
                keys = {"model": column.name, "term": term, "level": category, "reference": row is None}
                records.append(keys | ({} if row is None else numbers.iloc[row].to_dict()))
        frame = pd.DataFrame(records, columns=["model", "term", "level", "reference", *_NUMBERS])
        return frame.assign(level=in_order(frame["level"].to_numpy(dtype=object)))

    def summary(self) -> Summary:
        """The table."""
        return self.formatted().summary()

    def _formatted(self, form: Format) -> Table:
        form.refuse_arranging("A table of models")
        if form.percent:
            raise SurveyError("A table of models holds no proportions, so percent=True does not apply to it.")
        marks = Marks(form, of_coefficients=True)
        frames = [column.shown.to_frame(form.level) for column in self._columns]
        verdicts = [column.shown._verdicts(form.cv) for column in self._columns]
        contexts = [column.shown.record.context for column in self._columns]
        labels = form.names({name: label for context in contexts for name, label in context.labels.items()})
        level = self._columns[0].shown._level(form.level)
        width = 1 + self._shows_pvalues
        headings = [Heading("Term", numeric=False)]
        for column in self._columns:
            pair = [Heading(f"{column.measure} ({100 * level:g}% CI)", column.name), Heading("p-value", column.name)]
            headings += pair[:width]

        body = []
        for term, levels in self._terms().items():
            name = labels.get(term) or " × ".join(labels.get(part, part) for part in _parts(term, self._columns))
            if levels != [""]:
                body.append([Cell.label(name)])
            places = [form.places(_places(*pair, term)) for pair in zip(self._columns, frames, strict=True)]
            for category in levels:
                cells = [Cell.label(category or name, indented=levels != [""])]
                for column, frame, verdict, digits in zip(self._columns, frames, verdicts, places, strict=True):
                    row = column.rows.get((term, category))
                    if row is None:
                        shown = [Cell("Ref." if (term, category) in column.rows else ""), Cell()]
                    else:
                        shown = _cells(frame.iloc[row], digits, verdict["status"][row], marks)
                    cells += shown[:width]
                body.append(cells)
        for text, key, pick in (("n", "n", max), ("Degrees of freedom", "df", min)):
            cells = [Cell(text)]
            for column, frame in zip(self._columns, frames, strict=True):
                value = pick((frame[key].iloc[row] for row in column.rows.values() if row is not None), default=np.nan)
                cells += [Cell.number(value, int(value % 1 > 0) if np.isfinite(value) else 0), Cell()][:width]
            body.append(cells)

        responses = [
            f"Response: {labels.get(response, response)}."
            for response in (c.model.fits[0].kind.response for c in self._columns)
        ]
        notes = self._shared(responses) + self._shared([limits_note(context, level) for context in contexts])
        notes += self._shared([design_note(context) for context in contexts])
        for remark in dict.fromkeys(remark for context in contexts for remark in context.remarks):
            holders = [column.name for column in self._columns if remark in column.shown.notes]
            notes.append(remark if len(holders) == len(contexts) else f"[{'; '.join(holders)}] {remark}")
        verbatim = [text for context in contexts for text in users_text(context)]
        verbatim += [*labels.values(), *(column.name for column in self._columns)]
        return Table(headings, body, [*notes, *marks.notes()], verbatim=tuple(verbatim))

    def _shared(self, notes: list[str]) -> list[str]:
        """One note if it holds for every column; or else each, with the columns that it holds for."""
        names: dict[str, list[str]] = {}
        for note, column in zip(notes, self._columns, strict=True):
            names.setdefault(note, []).append(column.name)
        if len(names) == 1:
            return list(names)
        return [f"[{'; '.join(holders)}] {note}" for note, holders in names.items()]


def _parts(term: str, columns: list[_ModelColumn]) -> list[str]:
    terms = (candidate for column in columns for candidate in column.model.fits[0].predictors.matrix.formula.terms)
    return next(([part.name for part in candidate.split()] for candidate in terms if candidate.name == term), [term])


def _places(column: _ModelColumn, frame: pd.DataFrame, term: str) -> int:
    """Two, unless a term's errors are too small to show in two, or so large that they need none."""
    errors = frame["se"].iloc[
        [row for (row_term, _), row in column.rows.items() if row_term == term and row is not None]
    ]
    errors = errors[errors > 1e-12]
    if not len(errors):
        return 2
    if column.shown is column.model and errors.min() >= 100:
        return 0
    return max(decimals_for(errors.min(), 1), 2)


def _cells(numbers: pd.Series, places: int, status: str, marks: Marks) -> list[Cell]:
    if np.isnan(numbers["estimate"]):
        return [Cell("–"), Cell()]
    estimate, lower, upper = (number_text(numbers[name], places) or "–" for name in ("estimate", "lower", "upper"))
    pvalue = Cell() if marks.hides(status) else Cell.pvalue(numbers["pvalue"])
    return [marks.cell(f"{estimate} ({lower}, {upper})", status, ""), pvalue]


@public()
def model_table(
    models: ModelEstimates | Sequence[ModelEstimates] | Mapping[str, ModelEstimates],
    *,
    exponentiate: bool | None = None,
    pvalues: bool = True,
) -> ModelTable:
    """Models side by side, with each factor's levels under its name and its reference level shown.

    Parameters
    ----------
    models
        A fitted model, a list of them, or a dict by the name of their column. Each domain of a model, and each
        equation of a multinomial or quantile model, has a column of its own.
    exponentiate
        Whether to show odds, rate or hazard ratios, without intercepts and thresholds. By default, models with a
        logit or log link do.
    pvalues
        Whether each model has a column of p-values.

    Returns
    -------
    ModelTable
        It prints, exports, and has `to_frame()`.

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1999). *Analysis of Health Surveys*, chapter 3. Wiley.

    Examples
    --------
    >>> from pysvydesign import datasets, svyglm
    >>> design = datasets.schools_design()
    >>> fits = {"Crude": svyglm("api00 ~ stype", design), "Adjusted": svyglm("api00 ~ stype + meals", design)}
    >>> model_table(fits, pvalues=False).formatted().to_frame().iloc[2].tolist()
    ['E', 'Ref.', 'Ref.']
    """
    check_choice("exponentiate", exponentiate, (None, True, False))
    check_choice("pvalues", pvalues, (True, False))
    if isinstance(models, Mapping):
        named = {str(name): model for name, model in models.items()}
    elif isinstance(models, list | tuple):
        named = {f"Model {number}": model for number, model in enumerate(models, 1)}
    else:
        named = {"": models}  # type: ignore[dict-item]
    if not named:
        raise SurveyError("model_table needs at least one model.")
    for model in named.values():
        if not isinstance(model, ModelEstimates):
            raise SurveyError(
                f"model_table takes fitted models, such as svyglm's, not a {type(model).__name__}. "
                "For ratios, pass the model itself and exponentiate=True."
            )
    return ModelTable(
        [column for name, model in named.items() for column in _columns_of(name, model, exponentiate)], pvalues
    )
