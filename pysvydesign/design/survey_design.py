"""The public design object."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd

from pysvydesign.design.editing import assign_column, subset_rows
from pysvydesign.design.population import Population
from pysvydesign.design.sampling import build_sampling
from pysvydesign.design.state import State
from pysvydesign.errors import SurveyError
from pysvydesign.formula.columns import as_frame
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.summary import Summary, summarise
from pysvydesign.variance.contract import Rows


class SurveyDesign:
    """A sample, and how it was drawn. Immutable: every method returns a new design.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table with one row for each observation. It is never changed.
    ids
        The sampling units, one term for each stage. Labels are read within their stratum.
        `None`, `"~1"` or `"~0"` means that rows were drawn one by one.
    strata
        The strata, one term for each stage that has them.
    weights, probs
        Sampling weights, or inclusion probabilities: a formula (its terms are multiplied) or an array.
        Without either, they follow from `fpc` or `joint_probs`. A row of zero weight counts for nothing.
    fpc
        For each stage, the stratum's number of units in the population, or its sampling fraction.
        Without it, PSUs count as drawn with replacement and later stages add nothing.
    joint_probs
        The rows' matrix of joint inclusion probabilities, or `"poisson"` for independent draws.
    variance
        With a matrix in `joint_probs`: `"HT"` (Horvitz-Thompson) or `"YG"` (Sen-Yates-Grundy).
    lonely_psu
        What a stratum with a single PSU adds to the variance: `"fail"`, `"remove"`, `"certainty"`,
        `"adjust"` or `"average"`, as in R.
    population
        A frame with one row for each unit of the population, sampled ones included; a Series of counts indexed
        by category or interval; or the population's size.

    Examples
    --------
    >>> from pysvydesign import SurveyDesign, datasets
    >>> design = SurveyDesign(datasets.load("apiclus2"), ids="~dnum + snum", fpc="~fpc1 + fpc2")
    >>> design.df, len(design.subset("stype == 'E'").data)
    (39, 83)
    """

    __slots__ = ("__weakref__", "_state")
    _state: State

    def __init__(
        self,
        data: Any,
        *,
        ids: FormulaLike | None = None,
        strata: FormulaLike | None = None,
        weights: Any = None,
        probs: Any = None,
        fpc: Any = None,
        joint_probs: Any = None,
        variance: str = "HT",
        lonely_psu: str = "fail",
        population: Any = None,
    ) -> None:
        frame, labels = _own_frame(data)
        sampling = build_sampling(frame, ids, strata, weights, probs, fpc, joint_probs, lonely_psu, variance)
        known = Population.read(population)
        self._state = State(frame, sampling.variance, known, sampling.facts, sampling.notes, sampling, labels=labels)

    @classmethod
    def _of(cls, state: State) -> Self:
        design = cls.__new__(cls)
        design._state = state
        return design

    @property
    def data(self) -> pd.DataFrame:
        """The rows of the design, or of its subset."""
        state = self._state
        data = as_frame(state.frame) if state.subset is None else state.frame[state.subset]
        if state.labels:
            data.attrs["variable_labels"] = dict(state.labels)
        return data

    @property
    def weights(self) -> pd.Series:
        """The weight of each row of `data`."""
        weights = pd.Series(self._state.variance.weights, index=self._state.frame.index, name="weight", copy=True)
        return weights if self._state.subset is None else weights[self._state.subset]

    @property
    def df(self) -> float:
        """Degrees of freedom: the PSUs less the strata that hold a row, or those of the replicates."""
        df = float(self._state.variance.within(Rows(self._state.eligible)).df[0])
        return int(df) if df.is_integer() else df

    def subset(self, condition: Any) -> Self:
        """Restrict estimates to a domain. The other rows still count towards the variance, as they must.

        `condition` is an expression such as `"age >= 20 & sex == 'F'"`, or a mask over the rows of `data`.
        A row whose condition is missing is left out, and the summary counts it.
        """
        return self._of(subset_rows(self._state, condition))

    def assign(self, **columns: Any) -> Self:
        """Add or replace columns: each an expression such as `"log(y)"`, an array, a constant or a function of `data`.

        Weights, strata and clusters stay as they were, even if their columns are replaced.
        """
        state = self._state
        for name, value in columns.items():
            value = value(self._of(state).data) if callable(value) and not isinstance(value, Symbol) else value
            state = replace(state, frame=assign_column(state, name, value))
        return self._of(state)

    def summary(self) -> Summary:
        """The design's structure, weights and variance method."""
        state = self._state
        weights = Rows(state.eligible).take(state.variance.weights)
        kish = len(weights) * (weights**2).sum() / weights.sum() ** 2
        facts = {"Rows": f"{len(weights):,}" + (f" of {len(state.frame):,}" if len(weights) < len(state.frame) else "")}
        facts |= {"Subset": state.subset_text} if state.conditions else {}
        facts |= {
            "Weights": f"sum {weights.sum():,.7g}, from {weights.min():,.5g} to {weights.max():,.5g}",
            "Kish's effect": f"{kish:.3f}",
            **state.facts,
            "Variance": state.variance.description,
            "Degrees of freedom": f"{self.df:,}",
        }
        facts |= {"Population": state.population.description} if state.population else {}
        return summarise("Survey design", facts, notes=state.notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _own_frame(data: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    frame = as_frame(data)
    if not len(frame):
        raise SurveyError("data has no rows.")
    # pandas deep-copies attrs at every column access, so the labels are kept beside the frame.
    labels, frame.attrs = dict(frame.attrs.get("variable_labels", {})), {}
    return frame, labels


def state_of(design: Any) -> State:
    if not isinstance(design, SurveyDesign):
        raise SurveyError(
            f"design must be a SurveyDesign, not a {type(design).__name__}. "
            "Build one with SurveyDesign(data, weights=...), and pass it after the formula."
        )
    return design._state


def svydesign(ids: FormulaLike | None = None, *, data: Any, nest: bool = True, **options: Any) -> SurveyDesign:
    """`SurveyDesign` with R's keywords. `nest` changes nothing: PSU labels are always read within strata.

    `id=` is accepted for `ids=`, and `pps=` for `joint_probs=`.
    """
    ids = options.pop("id", ids)
    if (pps := options.pop("pps", False)) is not False:
        options["joint_probs"] = pps
    return SurveyDesign(data, ids=ids, **options)
