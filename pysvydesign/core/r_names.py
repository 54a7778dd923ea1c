"""What to write for each function of R's `survey` that has no namesake here."""

import dis
import inspect
from collections.abc import Collection

from pysvydesign.core.errors import suggestion

_INSTEAD = {
    "as_svydesign2": "Use the design as it is: there is only one kind.",
    "bootweights subbootweights mrbweights brrweights jk1weights jknweights": (
        "Write design.as_replicate(type).replicate_weights()."
    ),
    "cal_linear cal_logit cal_raking cal_sinh make_calfun": 'Pass calfun="linear", "raking" or "logit" to calibrate.',
    "cal_names": "The names are R's. calibrate lists them if it is given the wrong ones.",
    "compressWeights": "Use the design as it is: compression changes no result.",
    "BIC": "Compare the models with AIC or anova.",
    "ftable": "Pivot the result's to_frame().",
    "update": "For a design, write design.assign(...). For a model, fit it again with the new formula.",
    "barplot dotchart": "Call plot() on the result.",
    "reweight": "Call multiframe with each theta=, and compare the standard errors.",
    "estWeights nonresponse sparseCells neighbours joinCells": (
        "Write design.adjust_nonresponse(...). Its standard errors can differ from R's."
    ),
    "grake": "Write calibrate(design, ...).weights.",
    "hadamard is_hadamard paley": 'design.as_replicate("BRR") finds its own matrix. See also scipy.linalg.hadamard.',
    "HR": 'Pass pps="HR" to svydesign. It takes no psum, so its errors are those of HR() without one.',
    "make_formula": 'Pass the list of names itself, as in svymean(["a", "b"], design).',
    "make_panel_svysmooth svycoplot": "Call svyplot with subset= for each panel.",
    "marginpred": "The nearest is the model's margins(), which has no adjustfor and is another estimator.",
    "multiphase": "For two phases, write twophase(...). There is nothing for more.",
    "oldsvyquantile": "Write svyquantile(..., qrule=...).",
    "poisson_sampling": 'Pass pps="poisson" to svydesign, with the probabilities as probs=.',
    "ppsmat ppscov": "Pass the matrix of joint probabilities to svydesign as pps=.",
    "stratsample": "Draw the sample with a plan from pysvydesign.simulate.",
    "svrVar": "Write withReplicates(design, function).vcov().",
    "svyCprod svyrecvar twophasevar twophase2var": "Assign the scores as columns, and write svytotal(...).vcov().",
    "svyfactanal": "svycorr gives a matrix for another package's factor analysis, whose results can differ from R's.",
    "svyqqmath": "For the normal distribution, write svyqqplot(formula, design).",
    "svyscoretest": "Write regTermTest(fit, terms), for a Wald or likelihood-ratio test.",
    "svysmoothArea": "Write svyfh(...).",
    "svysmoothUnit": "Write svydomaincdf(...).mean().",
    "pchisqsum pFsum withCrossval xdesign": "Nothing here takes its place.",
}
INSTEAD = {name: advice for names, advice in _INSTEAD.items() for name in names.split()}


def missing_name(name: str, known: Collection[str]) -> Exception:
    """The error for the package's `__getattr__` to raise."""
    if name not in INSTEAD:
        return AttributeError(f"module 'pysvydesign' has no attribute {name!r}.{suggestion(name, known)}")
    # `from pysvydesign import name` would replace an AttributeError's message with its own.
    asker = inspect.stack(0)[2].frame
    is_import = dis.opname[asker.f_code.co_code[asker.f_lasti]] == "IMPORT_FROM"
    return (ImportError if is_import else AttributeError)(f"pysvydesign lacks R's {name}. {INSTEAD[name]}")
