"""`svysurvreg`: how it reads censored times, and its result."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from pysvydesign.calls.public import public
from pysvydesign.calls.tallies import as_binary
from pysvydesign.core.arrays import Floats, Numbers
from pysvydesign.core.errors import SurveyError, check_choice, check_number
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.design.options import Condition, Data, Inference
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Points
from pysvydesign.formula.columns import Column, Number, as_number
from pysvydesign.formula.matrix import INTERCEPT, without_calls
from pysvydesign.formula.terms import Formula, FormulaLike, Term
from pysvydesign.models.fit import Fit, Kind, Outputs
from pysvydesign.models.fitting import Start, fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame, refuse_rows
from pysvydesign.models.mle import LikelihoodEstimates, equation_of, stacked, union_of
from pysvydesign.models.predictions import predictions
from pysvydesign.models.ratios import ThroughLink
from pysvydesign.models.results import result_of
from pysvydesign.survival import accelerated
from pysvydesign.survival.accelerated import BETWEEN, EXACT, LEFT, RIGHT, AcceleratedFailure, TimeAt, TimeLaw
from pysvydesign.survival.times import SURV_SLOTS, as_event, in_days, surv_arguments

TimeDistribution = Literal[
    "weibull",
    "exponential",
    "rayleigh",
    "lognormal",
    "loggaussian",
    "loglogistic",
    "gaussian",
    "logistic",
    "extreme",
    "t",
]
_EXTREME = accelerated.ExtremeErrors()
_NORMAL = accelerated.NormalErrors()
_LOGISTIC = accelerated.LogisticErrors()
_LAWS = {
    "weibull": TimeLaw(_EXTREME, True),
    "exponential": TimeLaw(_EXTREME, True, 1.0),
    "rayleigh": TimeLaw(_EXTREME, True, 0.5),
    "lognormal": TimeLaw(_NORMAL, True),
    "loggaussian": TimeLaw(_NORMAL, True),
    "loglogistic": TimeLaw(_LOGISTIC, True),
    "gaussian": TimeLaw(_NORMAL, False),
    "logistic": TimeLaw(_LOGISTIC, False),
    "extreme": TimeLaw(_EXTREME, False),
    "t": TimeLaw(accelerated.StudentErrors(), False),
}
#: For each type of censoring, how many columns Surv() may have.
_COLUMNS = {"right": (1, 2), "left": (1, 2), "interval2": (2,), "interval": (3,)}
_LOG_TIMES = Outputs(interval=ThroughLink("log"), average_interval=ThroughLink("log"))


class SurvregEstimates(LikelihoodEstimates):
    """An accelerated failure model's coefficients, and then the log of its scale."""

    @takes_r_arguments
    def predict(
        self,
        newdata: Data | None = None,
        *,
        type: Literal["response", "lp", "link", "linear", "quantile", "uquantile"] = "response",
        p: Numbers | None = None,
    ) -> Estimates:
        """For each row of `newdata`: the location as a time, as in R, or on the model's scale (`"lp"`).

        `"quantile"` gives the times by which the shares `p` (by default 0.1 and 0.9) have had the event, and
        `"uquantile"` those on the model's scale. A Weibull model's location is neither its mean nor its median: for
        that, pass `type="quantile", p=0.5`.
        """
        check_choice("type", type, ("response", "lp", "link", "linear", "quantile", "uquantile"))
        if p is not None and not type.endswith("quantile"):
            raise SurveyError('p= is for quantiles. Pass type="quantile" too.')
        shares = np.array(Points.read((0.1, 0.9) if p is None else p, "p").given)
        if shares.min() <= 0 or shares.max() >= 1:
            raise SurveyError("p must lie strictly between 0 and 1. Write the median as 0.5.")

        def predicted(fit: Fit) -> Estimates:
            law = next(model.distribution for model in fit.models.values() if isinstance(model, AcceleratedFailure))
            is_time = type in ("response", "quantile")
            outputs = fit.kind.outputs if is_time else Outputs(scale="signed")
            errors: Floats = np.zeros(1)
            if type.endswith("quantile"):
                outputs = replace(outputs, point_name="quantile", points=shares)
                errors = law.errors.quantile(shares)
            return predictions(fit, newdata, type, outputs, partial(TimeAt, errors, is_time and law.is_logged))

        return self._each(predicted)


@public()
def svysurvreg(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    dist: TimeDistribution = "weibull",
    scale: float | None = None,
    parms: float | None = None,
    start: Start | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> SurvregEstimates:
    """A parametric model of censored times or amounts: accelerated failure, tobit or interval regression.

    The time, or its logarithm, is x'β plus a scale times an error. A positive slope goes with longer times.

    Parameters
    ----------
    formula
        Such as `"Surv(time, event) ~ age"`. `Surv(time, event, type="left")` is censored from the left.
        `Surv(low, high, type="interval2")` lies between two times, of which a missing one is no bound, and
        `type="interval"` takes R's codes. `strata()` gives each group its own scale.
    design
        The survey design. On replicates, the model is fitted again on each.
    dist
        `"weibull"`, `"exponential"`, `"rayleigh"`, `"lognormal"` or `"loglogistic"`, which model the log of the time;
        or `"gaussian"`, `"logistic"`, `"extreme"` or `"t"`, which model it as it is.
    scale
        Fixes the scale. By default, or at 0 as in R, it is estimated.
    parms
        The degrees of freedom of `dist="t"`, by default 4.
    start
        Coefficients to start from, as a list or by name. They are seldom needed.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of the design's.
    inference
        `"robust"`, or `"classical"` for the textbook's. The default is the design's, or else `"robust"`.

    Returns
    -------
    SurvregEstimates
        The coefficients, and then `Log(scale)`. On the log scale, `exponentiated()` gives ratios of times.

    References
    ----------
    Kalbfleisch, J. D. and Prentice, R. L. (2002). *The Statistical Analysis of Failure Time Data*. Wiley.

    Examples
    --------
    >>> from pysvydesign import datasets, svysurvreg
    >>> svysurvreg("Surv(api00, awards == 'Yes') ~ meals", datasets.schools_design()).estimate.index.tolist()
    ['(Intercept)', 'meals', 'Log(scale)']
    """
    law = _read_law(dist, scale, parms)
    read = ModelFormula.read(formula, design, inference)
    location, strata = without_calls(read.right, "strata")
    if strata and law.scale is not None:
        raise SurveyError("strata() gives each group its own scale, but this model's is fixed. Drop either.")
    groups = ", ".join(term.quoted for each in strata for _, term in each.arguments)
    spread = Formula((Term.written(f"interaction({groups})", ()),) * bool(strata), not strata and law.scale is None)
    read = replace(read, right=union_of([location, spread]))
    frame = ModelFrame.read(read, _censored_columns(read), by=by, na_rm=na_rm)
    y = _times(frame.responses, law.is_logged)

    scales = equation_of(frame, spread)
    names = [name.replace(f"interaction({groups})", ":", 1) if strata else "" for name in scales.names]
    scales = replace(scales, names=names, owners=[INTERCEPT] * len(names))
    frame, equations = stacked(frame, {"": equation_of(frame, location), "Log(scale)": scales})
    kind = Kind(
        title="Accelerated failure model" if law.is_logged else "Censored regression",
        facts={"Family": dist if law.scale is None else f"{dist}, with a scale of {law.scale:g}"},
        response=read.response.name,
        build=partial(AcceleratedFailure, equations=equations, y=y, law=law),
        link="log time" if law.is_logged else "identity",
        ratio="Time ratios" if law.is_logged else "Exponentiated coefficients",
        outputs=_LOG_TIMES if law.is_logged else Outputs(),
    )
    return result_of(fit_model(frame, kind, df=df, start=start), SurvregEstimates)


def _read_law(dist: str, scale: float | None, parms: float | None) -> TimeLaw:
    check_choice("dist", dist, _LAWS)
    law = _LAWS[dist]
    if parms is not None:
        if dist != "t":
            raise SurveyError('parms gives the degrees of freedom of dist="t". No other distribution has any.')
        law = replace(law, errors=accelerated.StudentErrors(check_number("parms", parms, above=0)))
    if scale is None or scale == 0:
        return law
    if law.scale is not None:
        raise SurveyError(f'dist={dist!r} fixes the scale at {law.scale:g}. For another, use dist="weibull".')
    return replace(law, scale=check_number("scale", scale, above=0))


def _censored_columns(formula: ModelFormula) -> list[Column]:
    """A time; the end of its interval, or else the time again; and the code that says how it is known."""
    response = formula.response
    named = surv_arguments(response)
    censoring = named.pop("type").name.strip("'\"") if "type" in named else "right"
    columns = [formula.evaluator.column(named.pop(slot)) for slot in SURV_SLOTS if slot in named]
    if response.function != "Surv" or named or len(columns) not in _COLUMNS.get(censoring, ()):
        raise SurveyError(
            'Write "Surv(time, event)", "Surv(time, event, type=\'left\')" or "Surv(low, high, type=\'interval2\')" on '
            "the left of ~. For delayed entry, use svycoxph."
        )
    time = in_days(columns[0])
    if censoring == "interval2":
        end = in_days(columns[1])
        no_start, no_end = time.missing | (time.values == -np.inf), end.missing | (end.values == np.inf)
        codes = np.select([no_start, no_end, time.values == end.values], [LEFT, RIGHT, EXACT], BETWEEN)
        time = replace(time, values=np.where(no_start, np.where(no_end, np.nan, end.values), time.values))
        code = Number(response.name, codes.astype(float))
    elif censoring == "interval":
        end, code = in_days(columns[1]), as_number(columns[2], "for the type of censoring")
        refuse_rows(~np.isin(code.values, range(4)) & ~code.missing, f"{code.name!r} is not 0, 1, 2 or 3", ".")
    else:
        event = as_event(columns[1], formula.state.eligible) if columns[1:] else Number("", np.ones(time.size))
        name, happened = as_binary(event)
        is_unclear = (happened != 0) & (happened != 1) & ~event.missing
        end, code = time, Number(name, np.where(happened == 1, EXACT, LEFT if censoring == "left" else RIGHT) * 1.0)
        code = replace(code, values=np.select([event.missing, is_unclear], [np.nan, -1], code.values))
    return [time, replace(end, values=np.where(code.values == BETWEEN, end.values, time.values)), code]


def _times(columns: list[Column], is_logged: bool) -> Floats:
    time, end, code = (as_number(column).values for column in columns)
    name = columns[0].name
    refuse_rows(code < 0, f"The event {columns[2].name!r} is neither 0 nor 1", ". Write a condition for it.")
    refuse_rows(end < time, f"{columns[1].name!r} is before {name!r}", ". Give the earlier time first.")
    code = np.where((code == BETWEEN) & (time == end), EXACT, code)
    if is_logged:
        from_zero = (code == BETWEEN) & (time == 0)
        time, code = np.where(from_zero, end, time), np.where(from_zero, LEFT, code)
        remedy = ', and has no logarithm. Leave them out with subset=, or use dist="gaussian".'
        refuse_rows(time <= 0, f"The time {name!r} is zero or negative", remedy)
    return np.column_stack([time, end, code])
