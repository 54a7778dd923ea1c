"""The functions that return a design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeVar

from pysvydesign.core.arrays import Numbers, Seed
from pysvydesign.core.errors import SurveyError, warn
from pysvydesign.core.r_arguments import takes_r_arguments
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
    PairwiseVariance,
    PopulationLike,
    Preset,
    ReplicateWeights,
    StoredType,
    Totals,
    ZeroWeights,
)
from pysvydesign.design.reweighting import standardise
from pysvydesign.design.stacking import stack
from pysvydesign.design.survey_design import SurveyDesign, design_of, detached_frame, read_population, state_of
from pysvydesign.design.two_phase import Phase, two_phase_state
from pysvydesign.formula.terms import FormulaLike

Label = TypeVar("Label", bound=Hashable)


@takes_r_arguments
def svydesign(
    ids: FormulaLike | None = None,
    *,
    data: Data,
    strata: FormulaLike | None = None,
    weights: ByRow | None = None,
    probs: ByRow | None = None,
    fpc: ByRow | None = None,
    nest: bool = True,
    joint_probs: JointProbabilities | None = None,
    variance: PairwiseVariance = "HT",
    lonely_psu: LonelyRule = "fail",
    lonely_domain: bool = False,
    zero_weights: ZeroWeights = "keep",
    negative_weights: NegativeWeights = "refuse",
    population: PopulationLike | None = None,
    inference: Inference | None = None,
) -> SurveyDesign:
    """`SurveyDesign` with R's keywords, such as `id=`, `weight=`, `prob=` and `pps=`.

    Parameters
    ----------
    ids
        The sampling units of each stage, as in `"~psu + household"`. `"~1"` or `"~0"` means no clusters.
    data
        The sample.
    nest
        Changes nothing: PSU labels are always read within strata.
    strata, weights, probs, fpc, joint_probs, variance, lonely_psu, lonely_domain
        As in `SurveyDesign`.
    zero_weights, negative_weights, population, inference
        As in `SurveyDesign`.

    Returns
    -------
    SurveyDesign

    References
    ----------
    Lumley, T. (2004). Analysis of complex survey samples. *Journal of Statistical Software* 9(8), 1–19.

    Examples
    --------
    >>> from pysvydesign import datasets, svydesign
    >>> svydesign(id="~dnum", weight="~pw", fpc="~fpc", data=datasets.load("apiclus1")).df
    14
    """
    return SurveyDesign(
        data,
        ids=ids,
        strata=strata,
        weights=_constant_as_one(weights),
        probs=_constant_as_one(probs),
        fpc=fpc,
        joint_probs=joint_probs,
        variance=variance,
        lonely_psu=lonely_psu,
        lonely_domain=lonely_domain,
        zero_weights=zero_weights,
        negative_weights=negative_weights,
        population=population,
        inference=inference,
    )


@takes_r_arguments
def svrepdesign(
    *,
    data: Data,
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
) -> SurveyDesign:
    """`SurveyDesign.from_replicates` with R's keywords, such as `weight=` and `degf=`.

    Parameters
    ----------
    data
        The sample.
    weights
        The full-sample weights. Without them or a preset, each row has a weight of 1 and a warning says so, as in R.
    repweights, type, preset, scale, rscales, rho, mse, combined_weights, df, negative_weights, population, inference
        As in `SurveyDesign.from_replicates`.

    Returns
    -------
    SurveyDesign

    References
    ----------
    Lumley, T. (2004). Analysis of complex survey samples. *Journal of Statistical Software* 9(8), 1–19.

    Examples
    --------
    >>> from pysvydesign import datasets, svrepdesign
    >>> rows = datasets.load("apiclus1")
    >>> weights = rows[["pw"]].to_numpy() * (rows[["dnum"]].to_numpy() != rows["dnum"].unique())
    >>> svrepdesign(data=rows, weight="~pw", repweights=weights * 15 / 14, type="JK1", degf=14).df
    14
    """
    if weights is None and preset is None:
        warn("svrepdesign was given no weights=, so each row has a weight of 1. Pass the full-sample weights.")
        weights = 1.0
    return SurveyDesign.from_replicates(
        data,
        weights=_constant_as_one(weights),
        repweights=repweights,
        type=type,
        preset=preset,
        scale=scale,
        rscales=rscales,
        rho=rho,
        mse=mse,
        combined_weights=combined_weights,
        df=df,
        negative_weights=negative_weights,
        population=population,
        inference=inference,
    )


def _constant_as_one(weights: ByRow | None) -> ByRow | None:
    """R writes equal weights as ~1."""
    return 1.0 if isinstance(weights, str) and weights.replace(" ", "") == "~1" else weights


def twophase(
    id: Sequence[FormulaLike | None],
    *,
    subset: Condition,
    data: Data,
    strata: Sequence[FormulaLike | None] | None = None,
    probs: Sequence[ByRow | None] | None = None,
    weights: Sequence[ByRow | None] | None = None,
    fpc: Sequence[ByRow | None] | None = None,
    method: Literal["full"] = "full",
    population: PopulationLike | None = None,
    inference: Inference | None = None,
) -> SurveyDesign:
    """A sample, and a subsample drawn from it with what the first phase has shown.

    The first phase stands in for the population, with its sampling error counted: `calibrate`, `post_stratify` and
    `rake` without totals meet its estimates, and so do `aux=` with `method="ps"` and the ratio methods of means.

    Parameters
    ----------
    id, strata, probs, weights, fpc
        Each a pair, for the first phase and the second, whose entries are as in `SurveyDesign` or None. The second
        phase's probabilities are conditional on the first. By default they are the share of each of its strata's
        first-phase units that was drawn.
    subset
        An expression or a mask for the rows of the second phase.
    data
        Every row of the first phase. Variables of the second phase may be missing outside it.
    method
        `"full"`, the unbiased variance. It needs no rows × rows matrix here, so R's approximations are not offered.
    population
        As in `SurveyDesign`. It takes the place of the first phase, which `phase=2` can still calibrate to.
    inference
        As in `SurveyDesign`.

    Returns
    -------
    SurveyDesign
        Rows outside the second phase stay in `data`, with weight zero.

    References
    ----------
    Särndal, Swensson and Wretman (1992), Model Assisted Survey Sampling, chapter 9.

    Examples
    --------
    >>> from pysvydesign import datasets, svymean
    >>> data = datasets.load("apisrs")
    >>> design = twophase(["~1", "~1"], strata=[None, "~stype"], fpc=["~fpc", None], subset="snum % 3 == 0", data=data)
    >>> bool(svymean("~api00", design.calibrate("~api99")).se.item() < svymean("~api00", design).se.item())
    True
    """
    if method != "full":
        raise SurveyError(f'method={method!r} is not offered: "full" is exact, and as light here. Leave method= out.')
    arguments = {"id": id, "strata": strata, "probs": probs, "weights": weights, "fpc": fpc}
    pairs = [(None, None) if pair is None else pair for pair in arguments.values()]
    for name, pair in zip(arguments, pairs, strict=True):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise SurveyError(f'{name} needs an entry for each phase, such as {name}=["~a", None].')
    first, second = (Phase(*entries) for entries in zip(*pairs, strict=True))
    frame, labels = detached_frame(data)
    state = two_phase_state(frame, first, second, subset, read_population(population))
    return design_of(replace(state, labels=labels, inference=inference))


@takes_r_arguments
def svystandardize(
    design: SurveyDesign,
    by: FormulaLike,
    over: FormulaLike | None = None,
    population: Totals | None = None,
    excluding_missing: FormulaLike | None = None,
) -> SurveyDesign:
    """Reweight so that groups can be compared as if each had a standard population's make-up, such as its ages.

    Parameters
    ----------
    design
        The survey design.
    by
        The categories to standardise by, such as age groups.
    over
        The groups that will be compared. Each is standardised on its own, and keeps its estimated size.
    population
        The standard's count or share in each category: a dict or a Series by label, or a frame. A list follows the
        categories' order, and is refused for text that has only the alphabet's.
    excluding_missing
        Variables whose incomplete rows are left out first. Name here any outcome that has missing values.

    Returns
    -------
    SurveyDesign
        For means, shares and distributions by `over`. It refuses an analysis whose rows lack the standard's make-up:
        by other groups, on a later subset, or of an outcome with missing values.

    References
    ----------
    Klein and Schoenborn (2001), Age adjustment using the 2000 projected U.S. population.

    Examples
    --------
    >>> from pysvydesign import datasets, svymean
    >>> standard = svystandardize(datasets.schools_design(), "~stype", "~awards", {"E": 0.6, "H": 0.2, "M": 0.2})
    >>> svymean("~stype", standard, by="~awards").estimate.round(3).tolist()
    [0.6, 0.2, 0.2, 0.6, 0.2, 0.2]
    """
    return design_of(standardise(state_of(design), by, over, population, excluding_missing))


@takes_r_arguments
def stack_designs(
    designs: Mapping[Label, SurveyDesign],
    *,
    column: str = "wave",
    shared_psus: bool = False,
    scale: Literal["average"] | Mapping[Label, float] | None = None,
    population: PopulationLike | None = None,
) -> SurveyDesign:
    """One design from several, to pool cycles or to compare waves. Each keeps its subset and its adjustments.

    Parameters
    ----------
    designs
        The designs, by label. All have replicates, or none has. A column that one lacks is missing in its rows.
    column
        The name of a new column that holds the labels, for `by=`.
    shared_psus
        False for independent samples, even if their labels repeat. True where the same PSUs were visited again, which
        matches strata and PSUs by their labels, or pairs the replicates that came with the files.
    scale
        Multiplies the weights: `"average"` by 1 over the number of designs, or a dict by its factor for each label.
        Pooled totals then describe an average period. By default the weights are kept, as a change in a total needs.
    population
        As in `SurveyDesign`. The designs' own populations are not carried over.

    Returns
    -------
    SurveyDesign

    References
    ----------
    Korn and Graubard (1999), Analysis of Health Surveys, chapter 8.

    Examples
    --------
    >>> from pysvydesign import datasets, svycontrast, svymean
    >>> schools = datasets.schools_design()
    >>> waves = {"before": schools.assign(api="api99"), "after": schools.assign(api="api00")}
    >>> means = svymean("~api", stack_designs(waves, shared_psus=True), by="~wave")
    >>> round(svycontrast(means, "after - before").estimate.item(), 1)
    25.8
    """
    if not isinstance(designs, Mapping) or len(designs) < 2:
        raise SurveyError("stack_designs takes a dict of at least two designs, such as {2019: first, 2021: second}.")
    states = {label: state_of(design) for label, design in designs.items()}
    return design_of(stack(states, column, shared_psus, scale, read_population(population)))


def _checked(design: SurveyDesign) -> SurveyDesign:
    if not isinstance(design, SurveyDesign):
        raise SurveyError(f"The first argument must be a SurveyDesign, not a {type(design).__name__}.")
    return design


@takes_r_arguments
def as_svrepdesign(
    design: SurveyDesign,
    type: MadeType = "auto",
    fay_rho: float | None = None,
    *,
    replicates: int | None = None,
    mse: bool | None = None,
    hadamard_matrix: Matrix | None = None,
    rng: Seed = None,
) -> SurveyDesign:
    """`SurveyDesign.as_replicate`, with R's arguments."""
    return _checked(design).as_replicate(
        type, rho=fay_rho or None, replicates=replicates, mse=mse, hadamard_matrix=hadamard_matrix, rng=rng
    )


@takes_r_arguments
def postStratify(
    design: SurveyDesign,
    strata: FormulaLike,
    population: Totals | None = None,
    *,
    min_size: int | None = None,
    total: float | None = None,
    phase: Literal[2] | None = None,
) -> SurveyDesign:
    """`SurveyDesign.post_stratify`, with R's arguments."""
    return _checked(design).post_stratify(strata, population, min_size=min_size, total=total, phase=phase)


@takes_r_arguments
def rake(
    design: SurveyDesign,
    sample_margins: FormulaLike | Sequence[FormulaLike],
    population_margins: Sequence[Totals] | Mapping[str, Totals] | None = None,
    *,
    bounds: Bounds | None = None,
    min_size: int | None = None,
) -> SurveyDesign:
    """`SurveyDesign.rake`, with R's arguments. The method has more options."""
    return _checked(design).rake(sample_margins, population_margins, bounds=bounds, min_size=min_size)


@takes_r_arguments
def calibrate(
    design: SurveyDesign,
    formula: FormulaLike,
    population: Totals | None = None,
    aggregate_stage: int | FormulaLike | None = None,
    *,
    variance: ByRow | Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    calfun: CalibrationFunction = "linear",
    bounds_const: bool = False,
    phase: Literal[2] | None = None,
) -> SurveyDesign:
    """`SurveyDesign.calibrate`, with R's arguments."""
    return _checked(design).calibrate(
        formula,
        population,
        aggregate_stage=aggregate_stage,
        variance=variance,
        bounds=bounds,
        calfun=calfun,
        bounds_const=bounds_const,
        phase=phase,
    )


@takes_r_arguments
def trimWeights(design: SurveyDesign, upper: ByRow | None = None, lower: ByRow | None = None) -> SurveyDesign:
    """`SurveyDesign.trim_weights`, with R's arguments. It always trims as `strict=TRUE` does."""
    return _checked(design).trim_weights(lower=lower, upper=upper)
