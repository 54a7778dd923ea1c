"""`svycontrast`: which estimates each contrast names, and its value and slopes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from typing_extensions import TypeAliasType

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Ints, Numbers
from pysvydesign.core.errors import SurveyError, check_choice, listing, suggestion
from pysvydesign.estimates.derived import derive, gradient_matrix, record_of
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Layout, combination_codes
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import as_number
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.syntax import names_in
from pysvydesign.report.arrangement import read_names
from pysvydesign.report.exportable import Names
from pysvydesign.variance.replicated import DeviationCovariance

_STENCIL = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}  # a central difference of the sixth order
_MOST_NAMED = 12
_Label = TypeVar("_Label", bound=Hashable)
#: Coefficients by an estimate's name or labels, an expression, or a coefficient for every estimate.
ContrastLike = TypeAliasType(
    "ContrastLike", Mapping[str, float] | Mapping[float, float] | Mapping[tuple[object, ...], float] | Numbers
)


class _Names:
    """Finds an estimate from as many of its labels as tell it from the others."""

    def __init__(self, index: pd.Index) -> None:
        rows = [key if isinstance(key, tuple) else (key,) for key in index]
        self.labels = [[label_text(part) for part in key if part is not None and part == part] for key in rows]
        self.full = [":".join(labels) for labels in self.labels]

    def find(self, name: Any) -> int:
        """R's name for a variance, api00:api00, counts too."""
        parts = [label_text(part) for part in (name if isinstance(name, tuple) else [name])]
        text = ":".join(parts)
        found = [row for row, full in enumerate(self.full) if text in (full, f"{full}:{full}")]
        for wanted in (parts, text.split(":"), _as_r_joins(text)):
            found = found or [row for row, labels in enumerate(self.labels) if _holds(labels, wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise SurveyError(
                f"{text!r} could be {listing(self.full[row] for row in found)}. Name one of those, in back-ticks."
            )
        raise SurveyError(f"There is no estimate {text!r}, only {listing(self.full, 8)}.{suggestion(text, self.full)}")


def _as_r_joins(text: str) -> list[str]:
    """R writes crossed domains as E.No:api00."""
    domains, *rest = text.split(":")
    return [*domains.split("."), *rest]


def _holds(labels: list[str], wanted: list[str]) -> bool:
    """Whether the wanted labels occur in order. R's "stypeE", a variable joined to its category, counts too."""
    for spelling in (labels, [*labels[:-2], "".join(labels[-2:])]):
        remaining = iter(spelling)
        if all(label in remaining for label in wanted):
            return True
    return False


@dataclass(frozen=True)
class _Contrast:
    """Linear with `coefficients`, or an `expression` of `names`. Either way, of the estimates in `rows`."""

    rows: Ints
    coefficients: Floats | None = None
    expression: str = ""
    names: tuple[str, ...] = ()

    def __call__(self, values: Floats) -> Floats:
        """For each row of (cases, len(rows)) values."""
        if self.coefficients is not None:
            return values @ self.coefficients
        found = as_number(Evaluator(pd.DataFrame(values, columns=self.names)).expression(self.expression)).values
        return np.where(np.isfinite(found), found, np.nan)

    def describe(self, names: _Names) -> str:
        """What it compares, in the estimates' full names."""
        if self.coefficients is None:
            return self.expression
        terms = [
            f"{'-' if share < 0 else '+'} {'' if abs(share) == 1 else f'{abs(share):.4g} × '}{names.full[row]}"
            for row, share in zip(self.rows[:_MOST_NAMED], self.coefficients, strict=False)
        ]
        more = f" and {len(self.rows) - _MOST_NAMED:,} more" if len(self.rows) > _MOST_NAMED else ""
        return " ".join(terms).removeprefix("+ ") + more

    def gradient(self, estimate: Floats, se: Floats) -> Floats:
        if self.coefficients is not None:
            return self.coefficients
        # Long steps miss curvature and short ones lose digits, so take the length at which the answer holds still.
        scale = np.where(estimate != 0, np.abs(estimate), np.where(se > 0, se, 1))
        slopes = np.array([self._slopes(estimate, scale / 4**power) for power in range(3, 14)])
        changes = np.nan_to_num(np.abs(np.diff(slopes, axis=0)), nan=np.inf)
        return slopes[changes.argmin(axis=0), np.arange(len(estimate))]

    def _slopes(self, estimate: Floats, steps: Floats) -> Floats:
        moves = np.diag(steps)
        return (
            sum(share * (self(estimate + k * moves) - self(estimate - k * moves)) for k, share in _STENCIL.items())
            / steps
        )


def _read_contrast(contrast: Any, names: _Names) -> _Contrast:
    if isinstance(contrast, str):
        used = names_in(contrast)
        if not used:
            raise SurveyError(
                f"{contrast!r} names no estimate. Put a name that looks like a number in back-ticks, as in `0.9`."
            )
        return _Contrast(np.array([names.find(name) for name in used]), None, contrast, used)
    is_named = isinstance(contrast, Mapping | pd.Series)
    try:
        coefficients = np.array([value for _, value in contrast.items()] if is_named else contrast, dtype=float)
    except (TypeError, ValueError) as error:
        raise SurveyError(
            "A contrast is an expression, a dict of coefficients by name, or a list of coefficients."
        ) from error
    rows = np.arange(len(names.full))
    if is_named:
        rows = np.array([names.find(name) for name, _ in contrast.items()], dtype=np.intp)
    if coefficients.shape != rows.shape or not np.isfinite(coefficients).all() or not coefficients.any():
        raise SurveyError(
            f"A list of coefficients needs {len(names.full)} numbers, not all zero, for {listing(names.full, 8)}."
        )
    return _Contrast(rows[coefficients != 0], coefficients[coefficients != 0])


def _by_name(contrasts: Any) -> Mapping[Any, Any]:
    if isinstance(contrasts, str):
        return {contrasts: contrasts}
    if isinstance(contrasts, list | tuple) and contrasts and all(isinstance(item, str) for item in contrasts):
        return {expression: expression for expression in contrasts}
    if not isinstance(contrasts, Mapping) or all(isinstance(item, Real) for item in contrasts.values()):
        return {"contrast": contrasts}
    return contrasts


@dataclass(frozen=True)
class _Domains:
    """The groups of estimates within which each contrast is taken, and the names that their estimates share."""

    labels: dict[str, pd.Index]
    names: _Names
    #: The (domains, names) rows of the result; -1 where a domain lacks that estimate.
    rows: Ints

    @classmethod
    def read(cls, index: pd.Index, by: Names) -> "_Domains":
        frame = index.to_frame(index=False)
        outer = read_names("by", by, list(frame.columns))
        if not outer:
            return cls({}, _Names(index), np.arange(len(index))[None])
        inner = [name for name in frame.columns if name not in outer]
        if not inner or frame.duplicated().any():
            raise SurveyError("by= must leave labels that tell a domain's estimates apart. Name fewer.")
        domain = combination_codes(frame, outer)
        name = combination_codes(frame, inner)
        rows = np.full((domain.max() + 1, name.max() + 1), -1)
        rows[domain, name] = np.arange(len(frame))
        domains = frame.iloc[np.unique(domain, return_index=True)[1]]
        names = frame.iloc[np.unique(name, return_index=True)[1]][inner]
        return cls(
            {column: pd.Index(domains[column]) for column in outer}, _Names(pd.MultiIndex.from_frame(names)), rows
        )

    def layout(self, contrasts: list[str]) -> Layout:
        each = Layout.of_names(contrasts, len(self.rows))
        keys = {name: labels.take(each.domain) for name, labels in self.labels.items()}
        return replace(each, domain=np.zeros_like(each.domain), keys=keys)

    def describe(self, domain: int) -> str:
        return " ".join(f"{name}={label_text(labels[domain])}" for name, labels in self.labels.items())


def _contrasted(source: Record, domains: _Domains, contrasts: Any, on_replicates: bool) -> Record:
    parts = {str(name): _read_contrast(contrast, domains.names) for name, contrast in _by_name(contrasts).items()}
    cases = [(part, rows[part.rows]) for rows in domains.rows for part in parts.values()]
    estimate = np.array([part(source.estimate[None, rows])[0] for part, rows in cases])
    is_undefined = np.isnan(estimate) | [rows.min() < 0 or np.isnan(source.se[rows]).any() for _, rows in cases]
    estimate[is_undefined] = np.nan
    by_domain = is_undefined.reshape(-1, len(parts))
    for name, is_nowhere in zip(parts, by_domain.all(axis=0), strict=True):
        if is_nowhere:
            raise SurveyError(
                f"The contrast {name!r} is undefined at these estimates, or uses one whose standard error is NaN."
            )

    replicates = None
    if on_replicates:
        if source.replicates is None:
            raise SurveyError('This result keeps no replicate estimates. Use the default method="delta".')
        values = np.column_stack([part(source.replicates.values[:, rows]) for part, rows in cases])
        if np.isnan(values[:, ~is_undefined]).any():
            raise SurveyError('A contrast is undefined in some replicates. Use the default method="delta".')
        replicates = DeviationCovariance.of(values, estimate, source.replicates.replication)

    how = "by the delta method" if replicates is None else "on each replicate"
    compared = [f"{name} = {part.describe(domains.names)}" for name, part in parts.items() if name != part.expression]
    facts = {"Contrast": f"of {source.title.lower()}, {how}"}
    if compared:
        facts["Compared"] = "; ".join(compared)
    used = []
    slopes: list[Floats] = []
    for case, (part, rows) in enumerate(cases):
        if is_undefined[case]:  # one of its domain's estimates holds its place
            used.append(domains.rows[case // len(parts)].max(keepdims=True))
            slopes.append(np.ones(1))
        else:
            used.append(rows)
            slopes.append(part.gradient(source.estimate[rows], source.se[rows]))
    gradients = gradient_matrix(used, slopes, len(source.estimate))
    record = derive(source, "Contrast", domains.layout(list(parts)), facts, estimate, gradients, replicates)
    if not is_undefined.any():
        return record
    where = listing(map(domains.describe, np.flatnonzero(by_domain.any(axis=1)).tolist()))
    context = record.context.doubting(
        f"A contrast is NaN in {where}: it is undefined there, or uses an estimate that is absent or has no error."
    )
    known = np.where(is_undefined, np.nan, 1)
    n = record.n * ~is_undefined
    return replace(record, context=context, se=record.se * known, wider_error=record.error * known, row_n=n)


@public()
def svycontrast(
    stat: Estimates,
    contrasts: Mapping[_Label, ContrastLike | str] | Numbers | Sequence[str],
    *,
    by: Names = None,
    method: Literal["delta", "replicates"] = "delta",
) -> Estimates:
    """Linear and nonlinear functions of any result's estimates, with their standard errors.

    Parameters
    ----------
    stat
        A result, of quantiles and across domains too.
    contrasts
        One contrast, a dict of them by name, or a list of expressions.
        Each is an expression such as ``"H - E"`` or ``"`0.9` / `0.1`"``, a
        dict of coefficients by name, or a list with a coefficient for every estimate. An estimate's name is as many
        of its labels as tell it from the others, joined by colons, as in `` `E:0.5` ``.
    by
        Labels of the result, such as `"~region"`, within each of which the contrasts are taken. Estimates are then
        named by their other labels, as in `"after - before"`.
    method
        `"delta"`, or `"replicates"` to evaluate a contrast on each replicate of a mean, total, ratio or model.

    Returns
    -------
    Estimates
        A row for each domain and contrast, with the degrees of freedom and the number of its rows. Its limits
        rest on what those of `stat` rest on, a small domain's model error or a robust error included.

    References
    ----------
    Wolter, K. M. (2007). *Introduction to Variance Estimation*, 2nd ed., chapter 6. Springer.

    Examples
    --------
    >>> from pysvydesign import datasets, svycontrast, svyquantile
    >>> deciles = svyquantile("~api00", datasets.schools_design(), [0.25, 0.75])
    >>> svycontrast(deciles, {"IQR": "`0.75` - `0.25`"}).estimate.item() == deciles.estimate.diff().iloc[1].item()
    True
    """
    source = record_of(stat, "svycontrast")
    check_choice("method", method, ("delta", "replicates"))
    return Estimates(_contrasted(source, _Domains.read(stat.estimate.index, by), contrasts, method == "replicates"))
