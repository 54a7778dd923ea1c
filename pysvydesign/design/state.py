"""What a design holds. `SurveyDesign` is its public face, and the functions read it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import check_choice
from pysvydesign.design.options import Inference
from pysvydesign.design.population import FirstPhase, Population
from pysvydesign.design.sampling import Sampling
from pysvydesign.design.standard import Standard
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.variance.contract import Adjustment, Design, Rows
from pysvydesign.variance.layers import LayeredForm
from pysvydesign.variance.linearised import LinearisedDesign

Narrowing = Literal["totals", "nonresponse"]


@dataclass(frozen=True)
class Step:
    """One adjustment of the weights, kept so that it can be reported, and replayed on new replicates."""

    description: str
    adjustment: Adjustment
    totals: Floats | None = None
    names: list[str] | None = None
    #: Its classes, for the summary.
    table: pd.DataFrame | None = None


@dataclass(frozen=True)
class State:
    frame: pd.DataFrame  # every row, also those outside the subset: they count towards the variance
    design: Design
    population: Population | None
    facts: dict[str, str]
    notes: tuple[str, ...] = ()
    #: The strata and stages, and the weights before any adjustment; None for a design read from replicates.
    sampling: Sampling | None = None
    steps: tuple[Step, ...] = ()
    #: The design before the first step; None if there has been none.
    unadjusted: Design | None = None
    subset: Bools | None = None
    #: The conditions that made the subset; None stands for a mask.
    conditions: tuple[str | None, ...] = ()
    #: Descriptive labels of columns, for summaries and axes.
    labels: dict[str, str] = field(default_factory=dict)
    #: In a two-phase design, where `sampling` is the first phase's and the second is the first step.
    first_phase: FirstPhase | None = None
    #: The user's choice of intervals for this design; within a call, the call's.
    inference: Inference | None = None
    #: Where the weights describe a standard population, in place of the sampled one.
    standard: Standard | None = None
    #: The columns that tell stacked designs apart.
    waves: tuple[str, ...] = ()
    #: Within a call: whether this is the analysis of one of several variables, whose results are to be joined.
    is_part: bool = False
    #: The rows that turned out not to belong to the population. The first of the conditions leaves them out.
    ineligible: Bools | None = None
    #: The widest subset in which a column was assigned values that the other rows lack.
    assigned_rows: Bools | None = None
    #: How a subset became the sample, if one did: by weighting to totals of its own, or by nonresponse adjustment.
    narrowed_by: Narrowing | None = None
    #: The names of the variables that make the strata, or that the weights were calibrated on.
    fixed: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        check_choice("inference", self.inference, (None, *get_args(Inference)))

    def inferring(self, inference: Inference | None, default: Inference = "robust") -> "State":
        """The state for one call: with the call's own choice, or else the design's, or else the default."""
        state = replace(self, inference=(self.inference or default) if inference is None else inference)
        # The design finds these only once.
        state.__dict__.update(weighted=self.weighted, eligible=self.eligible, evaluator=self.evaluator)
        return state

    @property
    def whole(self) -> "State":
        """Without the user's subsets. Rows that are ineligible, or have lost their weight, stay out."""
        if self.ineligible is None or not self.design.weights[self.ineligible].any():
            return replace(self, subset=None, conditions=())
        return replace(self, subset=~self.ineligible, conditions=self.conditions[:1])

    @property
    def robust(self) -> bool:
        return self.inference == "robust"

    @cached_property
    def evaluator(self) -> Evaluator:
        """Reads terms in the design's rows. Calls such as mean(x) see the subset, as in R."""
        return Evaluator.of_sample(self.frame, self.subset)

    @property
    def analysis_evaluator(self) -> Evaluator:
        """For what is analysed, calls see only a second phase, as in R. Groups must hold for the first phase too."""
        if self.first_phase is None:
            return self.evaluator
        is_measured = self.first_phase.second_weights != 0
        is_analysed = is_measured if self.subset is None else is_measured & self.subset
        return self.evaluator.learning_from(np.flatnonzero(is_analysed))

    @cached_property
    def weighted(self) -> Ints | None:
        """The rows that have weight, in the subset or not; None for all."""
        return None if self.design.weights.all() else np.flatnonzero(self.design.weights)

    @cached_property
    def eligible(self) -> Ints | None:
        """The rows of the subset that have weight; None for all."""
        return self.weighted if self.subset is None else np.flatnonzero(self.subset & (self.design.weights != 0))

    @property
    def df(self) -> float:
        df = float(self.design.within(Rows(self.eligible)).df[0])
        return int(df) if df.is_integer() else df

    @property
    def uncalibrated(self) -> Design:
        """For an estimator that never reads the weights: no gain from adjusting them, but every source of variance."""
        if isinstance(self.design, LinearisedDesign) and isinstance(self.design.form, LayeredForm):
            return replace(self.design, calibrations=())
        return self.unadjusted or self.design

    @property
    def looks_normalised(self) -> bool:
        """Whether the weights sum to about the number of rows, with no fpc to say that this is nearly a census."""
        merged = self.design.merged
        rows = np.count_nonzero(self.design.weights) if merged is None else merged.rows.sum()
        if self.design.weights.sum() >= 1.25 * rows:
            return False
        levels = () if self.sampling is None else self.sampling.levels
        sampled_share = levels[0].fraction if levels else 1 - self.design.openness
        return bool(np.mean(sampled_share) < 0.5)

    @property
    def subset_text(self) -> str:
        texts = [condition or "a mask" for condition in self.conditions]
        return texts[0] if len(texts) == 1 else " and ".join(f"({text})" for text in texts)
