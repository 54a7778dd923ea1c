"""The public design object."""

import inspect
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import update_wrapper
from typing import Any, Literal, Self, TypeAlias, TypeVar

import pandas as pd

from pysvydesign.core.arrays import Numbers, Seed
from pysvydesign.core.errors import SurveyError
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.core.summary import Summarised, Summary
from pysvydesign.design import reweighting
from pysvydesign.design.constraints import Constraints
from pysvydesign.design.description import describe
from pysvydesign.design.editing import assign_column, data_of, subset_rows, worked_out
from pysvydesign.design.inputs import engine_of
from pysvydesign.design.make_replicates import export_replicates, make_replicates
from pysvydesign.design.nonresponse import adjust_nonresponse
from pysvydesign.design.options import (
    Bounds,
    ByRow,
    CalibrationFunction,
    Condition,
    Data,
    Inference,
    JointProbabilities,
    LonelyRule,
    MadeType,
    Matrix,
    NegativeWeights,
    OfData,
    PairwiseVariance,
    PopulationLike,
    Preset,
    ReplicateWeights,
    StoredType,
    Totals,
    ZeroWeights,
)
from pysvydesign.design.population import Population
from pysvydesign.design.presets import completed, stored_state
from pysvydesign.design.sampling import build_sampling
from pysvydesign.design.state import State
from pysvydesign.formula.columns import as_frame
from pysvydesign.formula.terms import FormulaLike, variable_names
from pysvydesign.variance.replicated import ReplicatedDesign, Replication

#: What an engine's pass must keep of the rows for a function to give its usual answer.
Keep: TypeAlias = Literal["totals", "ratios", "categories", "groups", "cdf", "quantiles", "bins", "poverty"]
_Result = TypeVar("_Result")


class SurveyDesign(Summarised):
    """A sample, and how it was drawn. Immutable: every method returns a new design.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table with one row for each observation. It is never changed.
        A DuckDB relation, a polars LazyFrame, a Dask or Spark frame, or a Parquet path stays on its engine.
    ids
        The sampling units, one term for each stage. Labels are read within their stratum.
        `None`, `"~1"` or `"~0"` means that rows were drawn one by one.
    strata
        The strata, one term for each stage that has them.
    weights
        A formula (its terms are multiplied) or an array. A row of zero weight enters no estimate.
    probs
        Inclusion probabilities instead. Without either, weights follow from `fpc` or `joint_probs`.
    fpc
        For each stage, the stratum's number of units in the population, or its sampling fraction.
        Without it, PSUs count as drawn with replacement and later stages add nothing.
    joint_probs
        The rows' matrix of joint inclusion probabilities, or `"poisson"` for independent draws. `"brewer"`,
        `"overton"` and `"hartley-rao"` approximate them for a sample of fixed size, from each unit's probability at
        each stage in `fpc` or `probs`.
    variance
        With a matrix, `"overton"` or `"hartley-rao"` in `joint_probs`:
        `"HT"` (Horvitz-Thompson) or `"YG"` (Sen-Yates-Grundy).
    lonely_psu
        What a stratum with a single PSU adds to the variance: `"fail"`, `"remove"`, `"certainty"`,
        `"adjust"` or `"average"`, as in R.
    lonely_domain
        Whether `"adjust"` or `"average"` also applies to a stratum where only one PSU has rows of a domain:
        R's option `survey.adjust.domain.lonely`.
    zero_weights
        With `"keep"`, a PSU whose weights are all zero still counts towards the variance, as in R and Stata.
        `"drop"` treats rows of zero weight as if they were not in the file.
    negative_weights
        `"refuse"`, since a negative weight is usually a code for missing; or `"keep"`, for weights that a linear
        calibration made.
    population
        A frame with one row for each unit of the population, sampled ones included; a Series of counts indexed
        by category or interval; or the population's size.
    inference
        `"robust"` or `"classical"`: the limits of every analysis of this design that does not choose for itself.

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
        data: Data,
        *,
        ids: FormulaLike | None = None,
        strata: FormulaLike | None = None,
        weights: ByRow | None = None,
        probs: ByRow | None = None,
        fpc: ByRow | None = None,
        joint_probs: JointProbabilities | None = None,
        variance: PairwiseVariance = "HT",
        lonely_psu: LonelyRule = "fail",
        lonely_domain: bool = False,
        zero_weights: ZeroWeights = "keep",
        negative_weights: NegativeWeights = "refuse",
        population: PopulationLike | Population | None = None,
        inference: Inference | None = None,
    ) -> None:
        arguments = {
            "ids": ids,
            "strata": strata,
            "weights": weights,
            "probs": probs,
            "fpc": fpc,
            "joint_probs": joint_probs,
            "variance": variance,
            "lonely_psu": lonely_psu,
            "lonely_domain": lonely_domain,
            "zero_weights": zero_weights,
            "negative_weights": negative_weights,
        }
        self._declare(data, arguments, population, inference)

    def _declare(self, data: Any, arguments: dict[str, Any], population: Any, inference: Inference | None) -> None:
        frame, labels = detached_frame(data)
        sampling = build_sampling(frame, **arguments)
        known = read_population(population)
        self._state = State(
            frame,
            sampling.design,
            known,
            sampling.facts,
            sampling.notes,
            sampling,
            labels=labels,
            inference=inference,
            fixed=variable_names(sampling.strata_terms[:1]),
        )

    def __new__(cls, data: Data | None = None, *_: Any, **__: Any) -> "SurveyDesign":
        return super().__new__(_class_for(data, cls))

    update_wrapper(__new__, __init__, assigned=())  # so that help() and notebooks show the real arguments

    @classmethod
    def from_replicates(
        cls,
        data: Data,
        *,
        weights: ByRow | None = None,
        repweights: ReplicateWeights | None = None,
        type: StoredType | None = None,
        preset: Preset | None = None,
        scale: float | None = None,
        rscales: Numbers | None = None,
        rho: float | None = None,
        mse: bool | None = None,
        combined_weights: bool = True,
        df: float | None = None,
        negative_weights: NegativeWeights = "refuse",
        population: PopulationLike | None = None,
        inference: Inference | None = None,
    ) -> Self:
        """A design whose variance is scale × Σ rscale (θ_r - centre)², over replicate weights that came with the data.

        Parameters
        ----------
        data
            As in `SurveyDesign`.
        weights
            The full-sample weights.
        repweights
            A regular expression for the columns, a list of them, or a rows × replicates matrix. They may be negative,
            and blank where the full-sample weight is zero. Replicates of another weight are refused.
        type
            `"BRR"`, `"Fay"`, `"JK1"`, `"JK2"`, `"JKn"`, `"bootstrap"`, `"successive-difference"`, `"ACS"` or `"other"`.
        preset
            A public survey, whose weights, replicates, type, scale and centre are then found: `"acs-person"`,
            `"acs-household"` (`"acs"` for whichever the data have), `"cps-asec"`, `"cps-asec-household"`, `"ahs"`,
            `"atus"`, `"ce"`, `"chis"`, `"mcbs"`, `"recs-2020"`, `"scf"`, `"sipp"`, `"iccs"`, `"icils"`, `"talis"`,
            `"pisa"`, `"piaac"`, `"timss"` or `"pirls"` (`"timss-2011"` and `"pirls-2011"` for that cycle and earlier).
        scale
            The overall factor, where `type` does not fix it.
        rscales
            Each replicate's own factor. `"JKn"` needs them.
        rho
            Fay's factor.
        mse
            Centre on the full-sample estimate rather than the replicates' mean. The default is true for `"ACS"`, and
            for every preset but `"scf"`.
        combined_weights
            Whether the columns are whole weights, or factors to multiply `weights` by.
        df
            The degrees of freedom, if the survey documents them. The default is the number of replicates less one.
        negative_weights
            As in `SurveyDesign`, for the full-sample weights.
        population
            As in `SurveyDesign`.
        inference
            As in `SurveyDesign`.

        Returns
        -------
        SurveyDesign

        References
        ----------
        Wolter (2007), Introduction to Variance Estimation.

        Examples
        --------
        >>> from pysvydesign import SurveyDesign, datasets, svymean
        >>> made = datasets.schools_design().as_replicate("JK1")
        >>> design = SurveyDesign.from_replicates(
        ...     made.data, weights=made.weights, repweights=made.replicate_weights(), type="JK1"
        ... )
        >>> design.df
        39
        """
        arguments: dict[str, Any] = {
            "weights": weights,
            "repweights": repweights,
            "type": type,
            "scale": scale,
            "rscales": rscales,
            "rho": rho,
            "mse": mse,
            "combined_weights": combined_weights,
            "df": df,
            "negative_weights": negative_weights,
        }
        if engine_of(data):
            arguments |= {"population": population, "inference": inference}
            return _class_for(data, cls)._of_replicates(data, arguments, preset)
        frame, labels = detached_frame(data)
        state = stored_state(frame, completed(arguments, preset, frame.columns, frame), preset)
        return cls._of(replace(state, population=read_population(population), labels=labels, inference=inference))

    @classmethod
    def _of(cls, state: State) -> Self:
        design = object.__new__(cls)
        design._state = state
        return design

    def _run(self, function: Callable[..., Any], keep: Keep | None, arguments: dict[str, Any]) -> Any:
        return function(**arguments | {"design": self})

    @property
    def data(self) -> pd.DataFrame:
        """The rows of the design, or of its subset."""
        return data_of(self._state)

    @property
    def weights(self) -> pd.Series:
        """The weight of each row of `data`."""
        weights = pd.Series(self._state.design.weights, index=self._state.frame.index, name="weight", copy=True)
        return weights if self._state.subset is None else weights[self._state.subset]

    @property
    def df(self) -> float:
        """Degrees of freedom: the PSUs less the strata that hold a row, or those of the replicates."""
        return self._state.df

    def subset(self, condition: Condition) -> Self:
        """Restrict estimates to a domain. The other rows still count towards the variance, as they must.

        `condition` is an expression such as `"age >= 20 & sex == 'F'"`, a mask over the rows of `data`,
        a function of `data`, or an expression of `pd.col` or `pl.col`.
        A row whose condition is missing is left out, and the summary counts it.
        """
        return self._of(subset_rows(self._state, condition))

    def assign(self, **columns: ByRow | OfData | None) -> Self:
        """Add or replace columns: each an expression such as `"log(y)"`, an array, a constant or a function of `data`.

        Expressions of `pd.col` and `pl.col` serve too. Weights, strata and clusters stay as they were, even if their
        columns are replaced. A replaced column loses its descriptive label.
        """
        state = self._state
        for name, value in columns.items():
            value = worked_out(state, value)
            labels = {column: label for column, label in state.labels.items() if column != name}
            state = replace(state, frame=assign_column(state, name, value), labels=labels)
            is_partial = isinstance(value, Sized) and not isinstance(value, str) and len(value) < len(state.frame)
            if is_partial and state.assigned_rows is None:
                state = replace(state, assigned_rows=state.subset)
        return self._of(state)

    def pipe(self, function: Callable[..., _Result], /, *args: object, **options: object) -> _Result:
        """Calls a function with the design: as its `design` argument if it has one, and otherwise as its first.

        Examples
        --------
        >>> from pysvydesign import datasets, svymean
        >>> round(datasets.schools_design().subset("stype == 'E'").pipe(svymean, "~api00").estimate.item())
        693
        """
        parameters = inspect.signature(function).parameters
        place = list(parameters).index("design") if "design" in parameters else 0
        if place > len(args) or (place and parameters["design"].kind is inspect.Parameter.KEYWORD_ONLY):
            return function(*args, design=self, **options)
        return function(*args[:place], self, *args[place:], **options)

    def collect(self, formula: FormulaLike | None = None) -> "SurveyDesign":
        """For data on an engine: the same design in memory, with only its own columns and the formula's."""
        return self

    @takes_r_arguments
    def as_replicate(
        self,
        type: MadeType = "auto",
        *,
        replicates: int | None = None,
        rho: float | None = None,
        mse: bool | None = None,
        rng: Seed = None,
        fay_rho: float | None = None,
        hadamard_matrix: Matrix | None = None,
    ) -> Self:
        """The same sample with replicate weights. Every adjustment so far is repeated on every replicate.

        Parameters
        ----------
        type
            `"JK1"` or `"JKn"` (`"auto"` picks one of these), the paired `"JK2"`, `"BRR"`, `"Fay"`,
            `"successive-difference"`, `"bootstrap"` or `"subbootstrap"` (both Rao and Wu's), or `"mrbbootstrap"`
            (Preston's multistage one). Successive differences follow the order of the PSUs' labels, or of the rows.
        replicates
            How many: by default 500 for a bootstrap, and 80 for successive differences.
        rho
            Fay's factor.
        mse
            Centre on the full-sample estimate rather than the replicates' mean. The default is true for `"JK2"`,
            and for a `hadamard_matrix` that favours one PSU of a pair.
        rng
            A seed or a generator, for a bootstrap.
        fay_rho
            R's name for `rho`.
        hadamard_matrix
            For `"BRR"` or `"Fay"`, in place of the smallest that serves. As in R, its columns are the replicates, and
            its rows after the first are the pairs of PSUs.

        Returns
        -------
        SurveyDesign

        References
        ----------
        Rao and Wu (1988), Resampling inference with complex survey data.
        Fay and Train (1995), Aspects of survey and model-based postcensal estimation of income and poverty
        characteristics for states and counties.

        Examples
        --------
        >>> from pysvydesign import datasets, svymean
        >>> design = datasets.schools_design().as_replicate("JK1")
        >>> round(svymean("~api00", design).se.item(), 2)
        33.99
        """
        if fay_rho and rho is not None:
            raise SurveyError("as_replicate was given both rho= and fay_rho=, which are one. Keep either.")
        rho = fay_rho or rho
        state = self._state
        sampling = None if self.replication else state.sampling
        variance, notes = make_replicates(sampling, type, replicates, rho, mse, rng, hadamard_matrix)
        unadjusted = variance if state.steps else None
        for step in state.steps:
            variance = variance.adjusted(step.adjustment)
        return self._of(replace(state, design=variance, unadjusted=unadjusted, notes=(*state.notes, *notes)))

    @property
    def replication(self) -> Replication | None:
        """A replicate design's `type`, `scale`, `rscales`, `mse` and `df`; None for any other design."""
        variance = self._state.design
        if not isinstance(variance, ReplicatedDesign):
            return None
        return replace(variance.replication, rscales=variance.replication.rscales.copy())

    def replicate_weights(self, *, prefix: str = "rep", replicates: slice | None = None) -> pd.DataFrame:
        """The whole weights of every replicate, for the rows of `data`. Over a billion weights are refused.

        Parameters
        ----------
        prefix
            The stem of the columns' names: `rep1`, `rep2`, ...
        replicates
            Only some of them, such as `slice(0, 50)` for the first fifty.

        Returns
        -------
        pandas.DataFrame
            With the values in `replication`, any software reads it to the same standard errors.

        Examples
        --------
        >>> from pysvydesign import datasets
        >>> datasets.schools_design().as_replicate("JK1").replicate_weights().shape
        (126, 40)
        """
        return export_replicates(self._state, prefix, replicates)

    def adjust_nonresponse(
        self,
        responded: Condition,
        *,
        cells: FormulaLike | int | None = None,
        propensity: FormulaLike | None = None,
        eligible: Condition | None = None,
        min_size: int | None = None,
    ) -> Self:
        """Give the nonrespondents' weight to respondents who are like them.

        The design must hold the whole drawn sample. Standard errors count the adjustment, and replicates repeat it.
        Rows are taken to respond independently, and at random given the classes or the model.

        Parameters
        ----------
        responded
            An expression such as `"status == 'complete'"`, or a mask over the rows of `data`.
        cells
            The variables whose combinations are the weighting classes. Without these or `propensity`, there is one
            class. Beside `propensity`, a number: that many classes of the fitted propensity, taken as fixed.
        propensity
            The right side of a logistic model for responding, fitted with the weights. A respondent's weight is
            divided by its fitted propensity.
        eligible
            True, false, or missing where it is unknown. The weight of unknown cases first goes to the known ones, by
            the same classes or model. Ineligible rows then leave `data`, like rows outside a subset.
        min_size
            Pools a class with fewer respondents with its neighbour.

        Returns
        -------
        SurveyDesign
            Nonrespondents stay in `data`, with weight zero. The summary shows response rates and factors.

        References
        ----------
        Kim and Kim (2007), Nonresponse weighting adjustment using estimated response probability.
        Shao and Steel (1999), Variance estimation for survey data with composite imputation and nonnegligible
        sampling fractions.

        Examples
        --------
        >>> from pysvydesign import datasets
        >>> design = datasets.schools_design().adjust_nonresponse("snum % 4 != 0", cells="~stype")
        >>> round(float(design.weights.sum()), 1), bool((design.weights == 0).any())
        (5128.7, True)
        """
        return self._of(adjust_nonresponse(self._state, responded, cells, propensity, eligible, min_size))

    @takes_r_arguments
    def post_stratify(
        self,
        formula: FormulaLike,
        totals: Totals | None = None,
        *,
        min_size: int | None = None,
        total: float | None = None,
        phase: Literal[2] | None = None,
    ) -> Self:
        """Scale the weights so that each cell of the formula's variables has its population count.

        Parameters
        ----------
        formula
            The variables whose combinations are the cells.
        totals
            A dict or Series of counts by category, or a frame of the variables and their counts; or shares that sum
            to 1. They describe the design's subset, which then is the sample. Without them, the counts are those of
            the design's population, or of its first phase.
        min_size
            Pools a cell with fewer sampled rows with its neighbour.
        total
            The population's size, to which `totals` are rescaled. For shares, the default is the size of the design's
            population; without one, the weights keep their sum.
        phase
            `2` meets the first phase's estimates, even if a two-phase design has a population.

        Returns
        -------
        SurveyDesign

        References
        ----------
        Holt and Smith (1979), Post stratification.

        Examples
        --------
        >>> from pysvydesign import datasets, svytotal
        >>> svytotal("~stype", datasets.schools_design().post_stratify("~stype")).estimate.round().tolist()
        [4421.0, 755.0, 1018.0]
        """
        return self._of(reweighting.post_stratify(self._state, formula, totals, min_size, total, phase))

    @takes_r_arguments
    def rake(
        self,
        formulas: FormulaLike | Sequence[FormulaLike],
        totals: Sequence[Totals] | Mapping[str, Totals] | None = None,
        *,
        bounds: Bounds | None = None,
        min_size: int | None = None,
        total: float | None = None,
        bounds_const: bool = False,
        aggregate_stage: int | FormulaLike | None = None,
        fixed: Condition | None = None,
        phase: Literal[2] | None = None,
    ) -> Self:
        """Meet several margins at once.

        Parameters
        ----------
        formulas, totals
            Lists, with entries as in `post_stratify`. A margin of shares takes the size of one of counts.
        min_size, total, phase
            As in `post_stratify`.
        bounds, bounds_const, aggregate_stage, fixed
            As in `calibrate`.

        Returns
        -------
        SurveyDesign

        References
        ----------
        Deville, Särndal and Sautory (1993), Generalized raking procedures in survey sampling.

        Examples
        --------
        >>> from pysvydesign import datasets, svymean
        >>> shares = [{"E": 0.7, "H": 0.1, "M": 0.2}, {"No": 0.2, "Yes": 0.8}]
        >>> raked = datasets.schools_design().rake(["~stype", "~sch.wide"], shares)
        >>> svymean("~stype", raked).estimate.round(3).tolist()
        [0.7, 0.1, 0.2]
        """
        constraints = Constraints("raking", bounds, bounds_const, aggregate_stage, None, fixed)
        return self._of(reweighting.rake(self._state, formulas, totals, constraints, min_size, total, phase))

    @takes_r_arguments
    def calibrate(
        self,
        formula: FormulaLike,
        totals: Totals | None = None,
        *,
        calfun: CalibrationFunction = "linear",
        bounds: Bounds | None = None,
        bounds_const: bool = False,
        aggregate_stage: int | FormulaLike | None = None,
        variance: ByRow | Mapping[str, float] | None = None,
        fixed: Condition | None = None,
        phase: Literal[2] | None = None,
    ) -> Self:
        """Meet the population totals of a model matrix's columns, with weights d g(x'λ / variance).

        Parameters
        ----------
        formula
            The right side of the model.
        totals
            A dict by R's column names, such as `{"(Intercept)": 6194, "stypeH": 755, "api99": 3914069}`, or a list in
            that order. They describe the design's subset, which then is the sample. Without them, they are summed
            over the design's population, or estimated by its first phase.
        calfun
            The function g: `"linear"`, `"raking"` or `"logit"`.
        bounds
            The least and the greatest new weight / old weight. Each is None, a number, a formula or an array.
        bounds_const
            Whether `bounds` limit the new weights themselves. Replicates keep the ratios that this allows each row.
        aggregate_stage
            Gives all the rows of a household one weight: the number of its stage in `ids`, or a formula that names it.
        variance
            Each row's variance in the working model, as a formula or an array; or, as in R, its coefficients on the
            model matrix's columns. A row with a larger variance moves less.
        fixed
            An expression or a mask for rows that keep their weights, such as those taken with certainty. They still
            count towards the totals.
        phase
            As in `post_stratify`.

        Returns
        -------
        SurveyDesign

        References
        ----------
        Deville and Särndal (1992), Calibration estimators in survey sampling.
        Lemaître and Dufour (1987), An integrated method for weighting persons and families.

        Examples
        --------
        >>> from pysvydesign import datasets, svytotal
        >>> design = datasets.schools_design().calibrate("~stype + api99", calfun="raking")
        >>> round(svytotal("~api99", design).estimate.item())
        3914069
        """
        constraints = Constraints(calfun, bounds, bounds_const, aggregate_stage, variance, fixed)
        return self._of(reweighting.calibrate(self._state, formula, totals, constraints, phase))

    @takes_r_arguments
    def trim_weights(
        self, *, lower: ByRow | None = None, upper: ByRow | None = None, by: FormulaLike | None = None
    ) -> Self:
        """Hold the weights within limits, sharing what is cut equally among the others so that their sum stays.

        Parameters
        ----------
        lower, upper
            The limits: each a number, a formula or an array.
        by
            Groups that each keep their own sum, such as the cells of a post-stratification.

        Returns
        -------
        SurveyDesign
            Its standard errors take the trimming factors as fixed.

        References
        ----------
        Potter (1990), A study of procedures to identify and trim extreme sampling weights.

        Examples
        --------
        >>> from pysvydesign import datasets
        >>> round(float(datasets.schools_design().trim_weights(upper=100, by="~stype").weights.max()), 6)
        100.0
        """
        return self._of(reweighting.trim_weights(self._state, lower, upper, by))

    def summary(self) -> Summary:
        """The design's structure, weights, calibration and variance method."""
        return describe(self._state)


def _class_for(data: Any, in_memory: type) -> Any:
    if not engine_of(data):
        return in_memory
    from pysvydesign.engines.design import EngineDesign  # a subclass, so it cannot be imported before this module

    return EngineDesign


def read_population(population: Any) -> Population | None:
    """The user's `population=`, wherever it lives."""
    if population is None or isinstance(population, Population):
        return population
    if not engine_of(population):
        return Population.in_memory(population)
    from pysvydesign.engines.populations import open_population  # engines are built on this module

    return open_population(population)


def detached_frame(data: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """A frame that the user's later edits cannot reach, and its columns' descriptive labels."""
    frame = as_frame(data)
    if not len(frame):
        raise SurveyError("data has no rows.")
    # pandas deep-copies attrs at every column access, so the labels are kept beside the frame.
    labels = dict(frame.attrs.get("variable_labels", {}))
    frame.attrs = {}
    return frame, labels


def state_of(design: Any) -> State:
    if not isinstance(design, SurveyDesign):
        raise SurveyError(
            f"design must be a SurveyDesign, not a {type(design).__name__}. "
            "Build one with SurveyDesign(data, weights=...), and pass it after the formula."
        )
    return design._state


def design_of(state: State) -> SurveyDesign:
    return SurveyDesign._of(state)


def run_on(design: SurveyDesign, function: Callable[..., Any], keep: Keep | None, arguments: dict[str, Any]) -> Any:
    """Has a design run a public function on itself, as one on an engine must."""
    return design._run(function, keep, arguments)
