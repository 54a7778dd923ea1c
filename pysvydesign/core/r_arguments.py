"""R's names for arguments. Each is honoured under our name, accepted since it changes nothing here, or refused."""

import functools
import inspect
import re
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np

from pysvydesign.core.errors import SurveyError, listing, suggestion

_Function = TypeVar("_Function", bound=Callable[..., Any])


class UnknownArgument(SurveyError, TypeError):
    """Programs may catch it as either."""


@dataclass(frozen=True)
class Renamed:
    name: str
    convert: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Harmless:
    """Whatever its value, the numbers are the same."""

    why: str


@dataclass(frozen=True)
class Refused:
    """Unless it is None, or one of the values that ask for what we do anyway."""

    instead: str
    unless: tuple[Any, ...] = ()


Rule = Renamed | Harmless | Refused


def _alpha(level: Any) -> Any:
    if not isinstance(level, float) or not 0 < level < 1:
        raise SurveyError(f"level must be a number between 0 and 1, such as 0.9, not {level!r}.")
    return round(1 - level, 15)


_MEANS = "svymean svytotal svyratio svyvar svyciprop svycorr svyquantile"
_MODELS = "svyglm svyolr svymultinom svyrq svycoxph svymle svysurvreg svynls svyivreg"
_TESTS = "svychisq svygofchisq svyttest svyranktest svycdftest"
_ADJUSTMENTS = "calibrate post_stratify rake trim_weights"
_CONVERGES = Harmless("The iterations go on until they converge, or else stop with an error.")
_STORAGE = Harmless("It concerns R's storage, printing or speed.")
_BELL_MCCAFFREY = (
    'Leave it out: the default, inference="robust", corrects the limits for leverage and has Bell and McCaffrey\'s '
    "degrees of freedom. Its limits differ from R's, since they rest on the jackknife's error."
)
_KEPT = Harmless("Every result keeps what it needs for errors, covariances and contrasts.")

#: The functions, the arguments, and what becomes of them. "*" is every function. The first match counts, and an
#: argument that a function has of its own is never looked up.
TABLE: list[tuple[str, str, Rule]] = [
    ("svydesign", "id", Renamed("ids")),
    ("svydesign svrepdesign", "weight", Renamed("weights")),
    ("svydesign", "prob", Renamed("probs")),
    ("svydesign", "pps", Renamed("joint_probs", lambda pps: None if pps is False else pps)),
    ("svydesign", "check_strata", Harmless("PSU labels are always read within strata.")),
    ("svydesign svrepdesign", "variables", Harmless("The design keeps every column of data=.")),
    ("svydesign", "calibrate_formula", Refused("Call design.calibrate(formula, totals).")),
    ("svydesign", "na_weights", Refused("Give rows without a weight a weight of 0, or drop them.", ("fail",))),
    ("svydesign svrepdesign", "dbtype dbname", Refused("Pass a Parquet path or a DuckDB relation as data=.")),
    ("svrepdesign", "degf", Renamed("df")),
    ("svrepdesign", "bootstrap_average", Refused("Pass scale=bootstrap_average / (replicates - 1).")),
    ("svrepdesign", "fpc fpctype", Refused("Multiply rscales= by one less each replicate's sampling fraction.")),
    ("as_replicate", "fpc fpctype", Refused("Give fpc= to the design, whose replicates then apply it.")),
    ("as_replicate", "small", Refused("Choose lonely_psu= on the design.", ("fail",))),
    ("as_replicate", "large", Refused("Pair the PSUs of each stratum yourself, in a column for ids=.")),
    ("calibrate post_stratify", "population", Renamed("totals")),
    ("post_stratify", "strata", Renamed("formula")),
    (
        "post_stratify",
        "partial",
        Refused("Pass min_size=1 to pool empty cells, or leave them out of the totals.", (False,)),
    ),
    ("rake", "sample_margins", Renamed("formulas")),
    ("rake", "population_margins", Renamed("totals")),
    ("rake", "control", _CONVERGES),
    ("calibrate", "maxit epsilon", _CONVERGES),
    ("calibrate", "force", Refused("Widen bounds=, or use fewer variables, so that the totals can be met.", (False,))),
    ("calibrate", "trim", Refused("Pass bounds=, or call trim_weights() afterwards.")),
    ("calibrate", "aggregate_index", Renamed("aggregate_stage")),
    ("calibrate", "stage", Refused("Calibrate to the whole population, with the clusters as a factor.", (0,))),
    ("trim_weights", "strict", Harmless("Trimming always goes on until every weight is within the limits.")),
    (f"as_replicate {_ADJUSTMENTS}", "compress sparse", _STORAGE),
    ("svymean svytotal svyvar svyquantile unwtd_count", "x", Renamed("formula")),
    ("svyratio", "formula", Renamed("numerator")),
    ("svyquantile", "level", Renamed("alpha", _alpha)),
    ("svyquantile", "ci se", _KEPT),
    ("svyquantile", "ties f", Refused('These are oldsvyquantile\'s. Choose qrule=, such as "hf4" or "school".')),
    (f"{_MEANS} {_MODELS}", "rho", Refused("Give rho= to svrepdesign or as_replicate.")),
    (f"{_MEANS} svyby", "estimate_only keep_var", _KEPT),
    *[("svyby", name, Renamed(name)) for name in ("level", "df", "influence")],  # FUN's to deal with
    ("svyby", "keep_names stringsAsFactors", _STORAGE),
    ("svyby", "na_rm_by", Harmless("A row whose domain is missing is in no domain, and the summary counts it.")),
    ("svyby", "na_rm_all", Refused("Such a domain gives NaN, with a warning. Use to_frame().dropna().", (False,))),
    (_MEANS, "vartype", Refused('Only svyby takes it. to_frame() has "se" and "ci"; see cv() too.', ("se", "ci"))),
    ("svycontrast", "add", Refused("Write the sum into each contrast, as in E / (E + H + M).", (False,))),
    ("svysmooth", "ngrid xlim", Refused("Give the points in at=, as in at=np.linspace(400, 900, 401).")),
    ("svyhist", "breaks", Renamed("bins", lambda breaks: breaks.lower() if isinstance(breaks, str) else breaks)),
    ("svyhist", "right", Refused("Bins are [a, b). For (a, b], use svymean of cut().", (False,))),
    ("svyhist", "include_lowest probability", Refused("Use svytotal of cut().", (True,))),
    ("svyhist", "freq", Refused("For counts, use svytotal of cut().", (False,))),
    ("svyhist", "main xlab ylab col xlim ylim", Refused("Call plot() on the result, and set these on its Axes.")),
    (_MODELS, "rescale", Harmless("The scale of the weights changes no coefficient and no error.")),
    (_MODELS, "control maxit epsilon", _CONVERGES),
    (_MODELS, "na_action", Refused("Rows with a missing value leave the fit, unless na_rm=False.", ("na.omit",))),
    ("svymle", "log", Refused("loglike must give logarithms, as scipy.stats.norm.logpdf does.", (True,))),
    ("svymle svynls", "method algorithm trace", _CONVERGES),
    (_MODELS, "std_errors", Refused(_BELL_MCCAFFREY, ("linearized",))),
    (_MODELS, "degf", Refused(f"{_BELL_MCCAFFREY} Or pass a number as df=.", (False,))),
    (_MODELS, "deff", Refused("Design effects are for means, totals and ratios.", (False,))),
    (_MODELS, "weights", Refused("Multiply them into the design's weights, or write the response as cbind(yes, no).")),
    ("predict svykm", "se se_fit vcov", _KEPT),
    ("predict", "total", Refused("Use svytotal on a calibrated design, which can differ from R's model total.")),
    ("predict", "type", Refused("This result has one kind of prediction. Leave type= out.", ("probs",))),
    ("svyprcomp", "scale_", Renamed("scale")),
    ("svyprcomp", "scores", Harmless("Every result has scores().")),
    ("svycoxph", "method", Renamed("ties")),
    ("svylogrank", "method", Refused("For a test from Cox's model, use svycoxph.", ("small", "large"))),
    ("withReplicates", "scale_weights", Refused("Divide the weights by their sum inside theta.", (False,))),
    ("withPV", "data", Renamed("design")),
    ("withPV", "rewrite", Harmless("The action always gets a design that has the new columns.")),
    ("withMI", "data", Renamed("designs")),
    ("withMI", "fun", Renamed("action")),
    ("MIcombine", "variances", Refused("Pass whole results, which hold their variances.")),
    ("MIcombine", "df_complete", Refused("Each result's own degrees of freedom are used. Pass df= to confint().")),
    ("regTermTest anova", "model object", Renamed("fit")),
    ("regTermTest", "test_terms", Renamed("terms")),
    ("regTermTest", "null", Refused("Test the difference from it with svycontrast(...).test(null).")),
    ("regTermTest", "lrt_approximation", Refused("The tail is the saddlepoint's.", ("saddlepoint",))),
    ("anova", "pval", Refused("Call the loglinear model's own method: smaller.anova(larger, pval=...).", ("F",))),
    ("svyplot", "style", Renamed("kind")),
    ("svyboxplot", "all_outliers", Renamed("outliers")),
    ("svyqqplot", "designx", Refused('Join the designs with stack_designs, and write "y ~ group".')),
    ("svyqqplot", "qrule", Refused("For another rule, plot the estimates of svyquantile(..., qrule=...).")),
    ("psrsq", "type", Renamed("method")),
    ("AIC", "null_has_intercept", Refused("Compare the models with anova().", (True,))),
    ("confint", "ddf", Renamed("df")),
    (
        "confint",
        "method",
        Refused("Limits are Wald's, or those that the estimating function was asked for.", ("Wald",)),
    ),
    ("coef SE", "drop", Refused("The result is a Series. Use .unstack() for a table.", (True,))),
    ("cv deff degf", "warn quietly tol", _STORAGE),
    (_TESTS, "level df", Refused("Pass it to the result's confint() or test().")),
    ("diagnose_poststrata", "subset", Refused("It sets the whole sample against the whole population.")),
    ("svystandardize stack_designs multiframe", "subset", Refused("Pass it design.subset(...).")),
    (
        "svypredmeans",
        "subset",
        Refused("Give subset= to svyglm; or put the term in the model, and give it to margins()."),
    ),
    ("*", "level", Refused("Pass level= to the result's confint(), to_frame() or summary().", (0.95,))),
    ("*", "df", Refused("Pass df= to the result's confint() or test(), or to SurveyDesign.from_replicates.")),
    ("*", "covmat influence return_replicates", _KEPT),
    ("*", "multicore verbose", _STORAGE),
]
#: R's functions that follow the rules of a design's method.
_METHODS = {"as_svrepdesign": "as_replicate", "postStratify": "post_stratify", "trimWeights": "trim_weights"}
#: Arguments whose values R lets a script shorten, as in method="li".
_SHORTENED = ("method", "type", "statistic", "test", "calfun", "interval_type", "qrule")
_FAMILY_CALL = re.compile(r"([\w.]+)\((.*)\)")


@functools.cache
def rules_for(function: str) -> dict[str, Rule]:
    function = _METHODS.get(function, function)
    rules: dict[str, Rule] = {}
    for functions, arguments, rule in TABLE:
        if functions == "*" or function in functions.split():
            rules = dict.fromkeys(arguments.split(), rule) | rules
    return rules


def _completed(start: str, names: Collection[str]) -> str:
    """R takes the start of a name for the name, if only one has it."""
    found = [name for name in names if name.startswith(start)]
    return found[0] if len(found) == 1 and start not in names and len(start) > 1 else start


def _is_among(value: Any, allowed: tuple[Any, ...]) -> bool:
    values = list(value) if isinstance(value, list | tuple) and value else [value]
    return all(np.isscalar(each_value) and each_value in allowed for each_value in values)


def translated(
    function: str, given: Mapping[str, Any], accepted: Collection[str], *, is_open: bool = False
) -> dict[str, Any]:
    """The keywords under our names. A function that `is_open` checks for itself those that it has not `accepted`."""
    rules = rules_for(function)
    found: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for keyword, value in given.items():
        name = keyword.replace(".", "_")
        if name not in rules and not is_open:
            name = _completed(name, accepted)
            name = name if name in accepted else _completed(name, rules)
        rule = None if name in accepted else rules.get(name)
        if isinstance(rule, Refused) and value is not None and not _is_among(value, rule.unless):
            raise SurveyError(f"{function} cannot honour this {keyword}=. {rule.instead}")
        if isinstance(rule, Renamed):
            name = rule.name
            value = value if rule.convert is None else rule.convert(value)
        elif rule is not None:
            continue
        if name not in accepted and not is_open:
            raise UnknownArgument(
                f"{function} has no argument {keyword}=. It takes {listing(accepted, 20)}.{suggestion(name, accepted)}"
            )
        if name in found:
            raise SurveyError(f"{function} was given both {spelled[name]}= and {keyword}=, which are one. Keep either.")
        found[name] = value
        spelled[name] = keyword
    return found


def _family_arguments(family: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Reads a family that is written as R's call, such as "binomial(link='probit')" or "quasi(log, var='mu^2')"."""
    written = _FAMILY_CALL.fullmatch(family)
    if written is None:
        return {}
    found = {"family": written[1]}
    names = ["link", "variance"]
    arguments = [argument.rpartition("=") for argument in written[2].split(",") if argument.strip()]
    for keyword, _, text in sorted(arguments, key=lambda argument: not argument[0]):  # names are matched first
        name = next((name for name in names if name.startswith(keyword.strip())), None)
        if name is None:
            return {}
        names.remove(name)
        found[name] = text.strip(" '\"")
        if given.get(name) not in (None, found[name]):
            raise SurveyError(f"family={family!r} and {name}={given[name]!r} name two {name}s. Keep either.")
    return found


def _literals(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is Literal:
        return [value for value in typing.get_args(annotation) if isinstance(value, str)]
    return [value for part in typing.get_args(annotation) for value in _literals(part)]


def takes_r_arguments(function: _Function) -> _Function:
    """Lets a function be called as R's is. It gets every argument by name, unless some go to its `*args`."""
    parameters = inspect.signature(function).parameters
    accepted = [name for name, parameter in parameters.items() if parameter.kind is not parameter.VAR_KEYWORD]
    is_open = len(accepted) < len(parameters)
    positional = [name for name in accepted if parameters[name].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD]
    choices = {name: _literals(parameters[name].annotation) for name in _SHORTENED if name in accepted}
    takes_any_number = any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters.values())
    keywords = [name for name in accepted if name not in ("self", "cls")]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        named = translated(function.__name__, kwargs, keywords, is_open=is_open)
        free = [name for name in positional if name not in named]  # as in R, names are matched first
        surplus = args[len(free) :]
        if surplus and not takes_any_number:
            raise UnknownArgument(
                f"{function.__name__} was given too many arguments without names. Only "
                f"{listing(name for name in positional if name != 'self')} may go without: name the others."
            )
        named |= dict(zip(free, args, strict=False))
        for name, allowed in choices.items():
            if isinstance(named.get(name), str):
                named[name] = _completed(named[name], allowed)
        if "family" in accepted and isinstance(named.get("family"), str):
            named |= _family_arguments(named["family"], named)
        leading = [named.pop(name) for name in positional] if surplus else []
        return function(*leading, *surplus, **named)

    return cast(_Function, call)
