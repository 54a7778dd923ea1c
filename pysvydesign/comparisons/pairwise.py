"""`svypairwise`: the pairs of a result's domains, and the adjustment of their p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.estimates.derived import derive, difference_gradients, record_of
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Layout, combination_codes
from pysvydesign.estimates.record import Record
from pysvydesign.formula.labels import label_text

Adjustment: TypeAlias = Literal["holm", "bonferroni", "BH", "bh", "fdr", "none"]
_TITLES = {
    "holm": "Holm's adjustment",
    "bonferroni": "Bonferroni's adjustment",
    "fdr_bh": "Benjamini and Hochberg's adjustment",
    "none": "not adjusted",
}
_MOST_PAIRS = 20_000


class PairwiseDifferences(Estimates):
    """Differences with their t statistics, and p-values that are adjusted within each variable and point."""

    def __init__(self, record: Record, method: str) -> None:
        super().__init__(record)
        self._method = method

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return _tested(record, self._method)


def _tested(differences: Record, method: str) -> PairwiseDifferences:
    tests = Estimates(differences).test()
    unadjusted = tests["pvalue"].to_numpy()
    extra = {
        **differences.extra,
        "statistic": tests["statistic"].to_numpy(),
        "pvalue": _adjusted(unadjusted, _families(differences.layout), method),
        "unadjusted_pvalue": unadjusted,
    }
    return PairwiseDifferences(replace(differences, extra=extra), method)


def _families(layout: Layout) -> Ints:
    return combination_codes(pd.DataFrame({"variable": layout.variable, "point": layout.points}), ["variable", "point"])


def _pairwise_differences(source: Record, adjust: Adjustment) -> Estimates:
    check_choice("adjust", adjust, get_args(Adjustment))
    method = adjust if adjust in _TITLES else "fdr_bh"
    pairs = _Pairs.of(source)
    gradients = difference_gradients(np.column_stack([pairs.first, pairs.second]), len(source.estimate))
    estimate = source.estimate[pairs.second] - source.estimate[pairs.first]
    facts = {
        "Contrast": f"of {source.title.lower()}, the second less the first",
        "p-values": f"{_TITLES[method]}; limits are not adjusted",
    }
    record = derive(source, "Pairwise differences", pairs.layout, facts, estimate, gradients)
    levels = pd.CategoricalDtype(_labels(source.layout.groups(source.context)).unique())
    context = replace(record.context, levels=dict.fromkeys(pairs.layout.keys, levels))
    return _tested(replace(record, context=context), method)


def _adjusted(pvalues: Floats, family: Ints, method: str) -> Floats:
    """A pair without a p-value does not count in its family."""
    if method == "none":
        return pvalues.copy()
    # Not by statsmodels, whose Holm's rule collects garbage for each family.
    rising = pd.Series(pvalues).dropna().sort_values()
    of_pair = family[rising.index]
    count = np.bincount(of_pair)[of_pair]
    smaller = rising.groupby(of_pair).cumcount()
    if method == "holm":
        adjusted = (rising * (count - smaller)).groupby(of_pair).cummax()
    elif method == "fdr_bh":
        adjusted = (rising * count / (smaller + 1)).iloc[::-1].groupby(of_pair[::-1]).cummin()
    else:
        adjusted = rising * count
    return np.minimum(adjusted.reindex(range(len(pvalues))).to_numpy(), 1)


@dataclass(frozen=True)
class _Pairs:
    """The two rows of each pair, which have one variable and point."""

    first: Ints
    second: Ints
    layout: Layout

    @classmethod
    def of(cls, record: Record) -> "_Pairs":
        source = record.layout
        groups = source.groups(record.context)
        family = _families(source)
        sizes = np.bincount(family)
        count = int((sizes * (sizes - 1) // 2).sum())
        if not groups or not count:
            raise SurveyError(
                "svypairwise needs estimates of the same thing in two or more domains. Pass by= to the function that "
                "made the result, and for a curve choose common points with at=."
            )
        if count > _MOST_PAIRS:
            raise SurveyError(
                f"{count:,} pairs are over the limit of {_MOST_PAIRS:,}. Ask for fewer domains or points."
            )

        members = [np.flatnonzero(family == number) for number in range(len(sizes))]
        first, second = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in members])
        labels = _labels(groups)
        keys = {"first": labels[first], "second": labels[second]}
        return cls(first, second, replace(source.take(first), domain=np.zeros(count, dtype=np.intp), keys=keys))


def _labels(groups: dict[str, object]) -> pd.Index:
    """One variable keeps its own labels; those of several are joined by colons, as `svycontrast` names them."""
    frame = pd.DataFrame(groups)
    if len(groups) == 1:
        return pd.Index(frame.iloc[:, 0])
    return pd.Index([":".join(map(label_text, row)) for row in frame.itertuples(index=False)])


@public()
def svypairwise(result: Estimates, *, adjust: Adjustment = "holm") -> Estimates:
    """The difference between every two domains, the second less the first, with p-values adjusted for their number.

    Parameters
    ----------
    result
        Any result with domains: of means, proportions, quantiles, a CDF at some points, a model and so on.
    adjust
        `"holm"` or `"bonferroni"`, which bound the chance of any false finding; `"BH"` (or `"fdr"`), which bounds
        their expected share; or `"none"`. The pairs of one variable, at one point or category, are one family.

    Returns
    -------
    Estimates
        A row for each pair, labelled `first` and `second`. `to_frame()` adds the t `statistic`, the adjusted
        `pvalue` and `unadjusted_pvalue`. The limits are those of each pair alone.

    References
    ----------
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. *Scandinavian Journal of Statistics*
    6, 65-70.

    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. *JRSS B* 57, 289-300.

    Examples
    --------
    >>> from pysvydesign import datasets, svymean, svypairwise
    >>> means = svymean("~api00", datasets.schools_design(), by="~stype")
    >>> svypairwise(means).to_frame()[["first", "second", "estimate"]].round(1)
      first second  estimate
    0     E      H     -94.5
    1     E      M     -50.5
    2     H      M      44.0
    """
    return _pairwise_differences(record_of(result, "svypairwise"), adjust)
