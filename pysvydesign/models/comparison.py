"""What R's users do with fitted models: `regTermTest`, `anova`, `AIC`, `psrsq` and `svypredmeans`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_choice, check_number
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis
from pysvydesign.formula.matrix import INTERCEPT, columns_read
from pysvydesign.formula.terms import FormulaLike, some_terms
from pysvydesign.models import term_tests
from pysvydesign.models.base import Model
from pysvydesign.models.fit import Fit
from pysvydesign.models.fitting import narrowed
from pysvydesign.models.nonlinear import NonlinearLeastSquares
from pysvydesign.models.results import ModelEstimates, only_fit
from pysvydesign.models.term_tests import TESTS, TestMethod
from pysvydesign.variance.contract import Scope, Total
from pysvydesign.variance.replicated import ReplicatedScope
from pysvydesign.variance.tally import Tally


class SelfComparing(ABC):
    """A model of a table's cells, not of rows, which has tests of its own."""

    @abstractmethod
    def wald_test(self, terms: FormulaLike, *, df: float | None = None) -> Hypothesis: ...

    @abstractmethod
    def anova(self, other: Any = None, *, method: Any = "LRT", df: float | None = None) -> Hypothesis: ...


def _right_side(fit: Fit) -> str:
    return " + ".join(term.name for term in fit.predictors.matrix.formula.terms) or "1"


def _refuse_curve(model: Model) -> None:
    if isinstance(model, NonlinearLeastSquares):
        raise SurveyError("anova cannot tell how nonlinear models nest. Test their parameters with regTermTest.")


def _sequential_tests(fit: Fit, method: TestMethod, df: float | None) -> pd.DataFrame:
    """Of each term, in the model that has only the terms up to it."""
    model, _ = fit.single("anova")
    _refuse_curve(model)
    owners = np.array(fit.predictors.owners)
    names = [name for name in dict.fromkeys(owners[model.basis.kept].tolist()) if name != INTERCEPT]
    if not names:
        raise SurveyError("The model has no terms to test.")
    rows = []
    for position, name in enumerate(names, 1):
        columns = np.flatnonzero(owners == name)
        so_far = fit if position == len(names) else narrowed(fit, np.isin(owners, [INTERCEPT, *names[:position]]))
        test = TESTS[method](so_far, term_tests.constraints_on(so_far, columns, "anova"), name, df)
        rows.append(test.to_frame())
    return pd.concat(rows).set_axis(pd.Index(names, name="term")).astype({"df": int})


def _nested_test(one: Fit, other: Fit, method: TestMethod, df: float | None) -> Hypothesis:
    smaller, larger = sorted([one, other], key=lambda fit: fit.single("anova")[0].size)
    terms = f"{_right_side(larger)}, against {_right_side(smaller)}"
    return TESTS[method](larger, _nesting(larger, smaller), terms, df)


def _akaike_table(fits: Sequence[Fit], cost: float) -> pd.DataFrame:
    for other in fits[1:]:
        _require_comparable(fits[0], other, "AIC")
    names = pd.Index([_right_side(fit) for fit in fits], name="model")
    if not names.is_unique:
        kinds = [fit.kind.facts.get("Family", fit.kind.title) for fit in fits]
        names = pd.Index([f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True)], name="model")
    return pd.DataFrame([term_tests.akaike(fit, cost) for fit in fits], index=names)


def _margins_of_added_term(fit: Fit, groupfactor: FormulaLike, predictat: Any) -> Estimates:
    if fit.with_terms is None:
        raise SurveyError("svypredmeans takes a model from svyglm. For others, add the term and use margins().")
    term, *others = some_terms(groupfactor, fit.with_terms.columns, "groupfactor")
    names = columns_read(term.split(), fit.with_terms.columns)
    if others or len(term.parts) > 1 or (predictat is not None and len(names) != 1):
        raise SurveyError('groupfactor must be one term, such as "~race" or, without predictat, "~interaction(a, b)".')
    if shared := [name for name in names if name in fit.data.columns]:
        raise SurveyError(f"{shared[0]!r} is in the model already. Use the model's margins().")
    larger = fit.with_terms(term.quoted)
    if predictat is not None:
        return larger.margins(at={names[0]: predictat})
    return larger.margins(f"~{term.quoted}")


def _require_comparable(one: Fit, other: Fit, what: str) -> None:
    """That two models are of one response, on the same rows of the same design."""
    first, _ = one.single(what)
    second, _ = other.single(what)
    rows = [
        np.arange(len(compared.data)) if compared.scope.rows.index is None else compared.scope.rows.index
        for compared in (one, other)
    ]
    if not np.array_equal(rows[0], rows[1]):
        raise SurveyError(
            f"The models use different rows, {len(one.data):,} and {len(other.data):,}: perhaps a variable that only "
            "one has is missing in some. Fit both to the same rows, with design.subset()."
        )
    if not is_same_design(one.scope, other.scope):
        raise SurveyError("The models were fitted to different designs. Fit both to the same one.")
    if not np.array_equal(first.y, second.y):
        raise SurveyError(f"The models differ in their response or its strata, so {what} cannot compare them.")
    are_categorical = one.kind.outputs.point_name == other.kind.outputs.point_name == "category"
    families = [(type(compared), type(getattr(compared, "family", None))) for compared in (first, second)]
    if families[0] != families[1] and not are_categorical:
        raise SurveyError(f"The models differ in their family, so {what} cannot compare them.")


def is_same_design(one: Scope, other: Scope) -> bool:
    """For scopes of the same rows. A design that was declared twice is still the same.

    Strata, stages, fpc, calibrations and replicates all show in the variance of a variable that has no pattern.
    """
    if one.design is other.design:
        return True
    if not np.array_equal(one.weights, other.weights) or not np.array_equal(one.df, other.df):
        return False
    if isinstance(one, ReplicatedScope) != isinstance(other, ReplicatedScope):
        return False
    probe = Total(Tally.of_columns([np.random.default_rng(0).random(len(one.weights))]))
    return np.allclose(one.measure(probe).variance, other.measure(probe).variance, rtol=1e-9, atol=0, equal_nan=True)


def _nesting(larger: Fit, smaller: Fit) -> Floats:
    """The constraints that make one model the other, whatever their terms are called."""
    from scipy import linalg

    _require_comparable(larger, smaller, "anova")
    large = larger.models[0]
    small = smaller.models[0]
    _refuse_curve(large)
    same_outputs = np.array_equal(larger.kind.outputs.points, smaller.kind.outputs.points)
    if type(large) is not type(small) or larger.kind.link != smaller.kind.link or not same_outputs:
        raise SurveyError("The models are not nested: they differ in their kind, link or quantiles.")
    if getattr(large, "distribution", None) != getattr(small, "distribution", None):
        raise SurveyError("The models are not nested: they differ in their distribution. Compare them with AIC.")
    if not np.allclose(large.rows.offset, small.rows.offset):
        raise SurveyError("The models are not nested: they differ in their offset.")
    projection = np.zeros((large.x.shape[1], small.x.shape[1]))
    for wide, narrow in zip(large.spans, small.spans, strict=True):
        projection[wide, narrow] = np.linalg.lstsq(large.x[:, wide], small.x[:, narrow], rcond=None)[0]
    if np.sqrt(np.mean((small.x - large.x @ projection) ** 2, axis=0)).max(initial=0) > 1e-5:
        raise SurveyError(
            "The models are not nested: each has a term that the other cannot express. Compare them with AIC."
        )
    if projection.shape[0] == projection.shape[1]:
        raise SurveyError("The models are the same, in other terms, so there is nothing to test.")
    return large.in_every_equation(linalg.null_space(projection.T).T)


def _model(fit: Any, function: str) -> ModelEstimates:
    if not isinstance(fit, ModelEstimates):
        raise SurveyError(f"{function} takes a fitted model, such as svyglm's, not a {type(fit).__name__}.")
    return fit


@public()
def regTermTest(
    fit: ModelEstimates | SelfComparing, terms: FormulaLike, *, method: TestMethod = "Wald", df: float | None = None
) -> Hypothesis:
    """Test that all coefficients of some terms of a model are zero.

    Parameters
    ----------
    fit
        Any fitted model. A pooled model, `svyrq` and `svyivreg` have only the Wald test.
    terms
        Such as `"~race + race:sex"`.
    method
        `"Wald"`; `"LRT"` for Rao and Scott's working likelihood ratio; or `"WorkingWald"` for Wald's statistic with
        the weights taken as frequencies, corrected likewise. These two hold their level better for many coefficients
        and few PSUs.
    df
        The denominator's degrees of freedom, by default the model's. `math.inf` gives a chi-square test.

    Returns
    -------
    Hypothesis
        For `"Wald"`, the statistic is F. For the others, it is divided by its mean design effect, as R prints it.
        The p-value is exact for one coefficient, and a saddlepoint approximation for more.

    References
    ----------
    Lumley, T. and Scott, A. (2014). Tests for regression models fitted to survey data. *Australian and New Zealand
    Journal of Statistics* 56, 1-14.

    Examples
    --------
    >>> from pysvydesign import datasets, regTermTest, svyglm
    >>> fit = svyglm("awards ~ stype", datasets.schools_design(), family="quasibinomial", inference="classical")
    >>> regTermTest(fit, "~stype", method="LRT").df
    (2, 37.0)
    """
    check_choice("method", method, TESTS)
    if isinstance(fit, SelfComparing):
        if method != "Wald":
            raise SurveyError("For a loglinear model's likelihood ratio, drop the terms with update(), and use anova.")
        return fit.wald_test(terms, df=df)
    if method == "Wald":
        return _model(fit, "regTermTest").wald_test(terms, df=df)
    only = only_fit(_model(fit, "regTermTest"), "A likelihood-ratio or working Wald test")
    columns, names = term_tests.columns_of(only, terms)
    return TESTS[method](only, term_tests.constraints_on(only, columns, "regTermTest"), names, df)


@overload
def anova(
    fit: ModelEstimates, other: None = None, *, method: TestMethod = "LRT", df: float | None = None
) -> pd.DataFrame: ...
@overload
def anova(
    fit: ModelEstimates, other: ModelEstimates, *, method: TestMethod = "LRT", df: float | None = None
) -> Hypothesis: ...
@overload
def anova(
    fit: SelfComparing,
    other: SelfComparing | None = None,
    *,
    method: Literal["LRT", "score"] = "LRT",
    df: float | None = None,
) -> Hypothesis: ...
@public()
def anova(
    fit: ModelEstimates | SelfComparing,
    other: ModelEstimates | SelfComparing | None = None,
    *,
    method: TestMethod | Literal["score"] = "LRT",
    df: float | None = None,
) -> pd.DataFrame | Hypothesis:
    """Test each term of a model after those before it; or test the smaller of two nested models against the larger.

    Parameters
    ----------
    fit, other
        Fitted models. Two must use the same rows, and one must be a special case of the other, though its terms may
        have other names: a line is nested in a spline.
    method
        `"LRT"`, `"Wald"` or `"WorkingWald"`, as for `regTermTest`. Loglinear models take `"LRT"` or `"score"`.
    df
        The denominator's degrees of freedom, by default the larger model's.

    Returns
    -------
    pandas.DataFrame or Hypothesis
        For one model, a row for each term, with its `statistic`, `df`, `ddf` and `pvalue`. For two, their test.
        One loglinear model gets the test of its fit.

    References
    ----------
    Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. *Annals of Statistics* 12, 46-60.

    Examples
    --------
    >>> from pysvydesign import anova, datasets, svyglm
    >>> design = datasets.schools_design()
    >>> anova(svyglm("api00 ~ meals + stype", design))["df"].to_dict()
    {'meals': 1, 'stype': 2}
    >>> anova(svyglm("api00 ~ meals", design), svyglm("api00 ~ ns(meals, 3)", design)).df[0]
    2
    """
    if isinstance(fit, SelfComparing):
        return fit.anova(other, method=method, df=df)
    check_choice("method", method, TESTS)
    assert method != "score"
    first = only_fit(_model(fit, "anova"), "anova")
    if other is None:
        return _sequential_tests(first, method, df)
    return _nested_test(first, only_fit(_model(other, "anova"), "anova"), method, df)


@public()
def AIC(*fits: ModelEstimates, k: float = 2) -> pd.Series | pd.DataFrame:
    """Lumley and Scott's design-based AIC: the deviance, on weights of mean 1, and a penalty of design effects.

    Parameters
    ----------
    *fits
        Models of one response on the same rows, with a likelihood. They need not be nested.
    k
        What each effective parameter costs.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        `eff.p`, the sum of the slopes' design effects; `AIC`; and `deltabar`, the mean design effect. Several models
        get a row each.

    References
    ----------
    Lumley, T. and Scott, A. (2015). AIC and BIC for modeling with complex survey data. *Journal of Survey Statistics
    and Methodology* 3, 1-18.

    Examples
    --------
    >>> from pysvydesign import AIC, datasets, svyglm
    >>> design = datasets.schools_design()
    >>> AIC(svyglm("api00 ~ stype", design), svyglm("api00 ~ api99", design))["AIC"].idxmin()
    'api99'
    """
    check_number("k", k, above=0)
    chosen = [only_fit(_model(fit, "AIC"), "AIC") for fit in fits]
    if not chosen:
        raise SurveyError("AIC needs at least one fitted model.")
    if len(chosen) == 1:
        return pd.Series(term_tests.akaike(chosen[0], k))
    return _akaike_table(chosen, k)


@public()
def psrsq(fit: ModelEstimates, *, method: Literal["Cox-Snell", "Nagelkerke"] = "Cox-Snell") -> float:
    """An estimate of the population's pseudo-R², for a model of counts or categories. A linear model gets its R².

    Parameters
    ----------
    fit
        From `svyglm`, `svyolr` or `svymultinom`.
    method
        Nagelkerke's is Cox and Snell's over the largest value that it can take. It may be given as `type=`, which R
        ignores.

    Returns
    -------
    float
        The gain over the model without slopes.

    References
    ----------
    Lumley, T. (2017). Pseudo-R² statistics under complex sampling. *Australian and New Zealand Journal of Statistics*
    59, 187-194.

    Examples
    --------
    >>> from pysvydesign import datasets, psrsq, svyglm
    >>> 0 < psrsq(svyglm("awards ~ stype", datasets.schools_design(), family="quasibinomial")) < 1
    True
    """
    check_choice("method", method, ("Cox-Snell", "Nagelkerke"))
    return term_tests.pseudo_r_squared(only_fit(_model(fit, "psrsq"), "psrsq"), method == "Nagelkerke")


@public()
def svypredmeans(adjustmodel: ModelEstimates, groupfactor: FormulaLike, *, predictat: object = None) -> Estimates:
    """Predictive margins in R's manner: add a term to a model, and average its predictions at each value.

    It is `svyglm` with the term added, and then `margins()`. The estimates are R's. The errors differ a little,
    because they count the covariance between the coefficients and the covariates.

    Parameters
    ----------
    adjustmodel
        From `svyglm`, with the covariates to adjust for, and without the groups.
    groupfactor
        One term, such as `"~factor(race)"`.
    predictat
        Its values. A measurement needs them; for categories, the default is all.

    Returns
    -------
    PredictedEstimates
        One margin for each value.

    References
    ----------
    Graubard, B. I. and Korn, E. L. (1999). Predictive margins with survey data. *Biometrics* 55, 652-659.

    Examples
    --------
    >>> from pysvydesign import datasets, svyglm, svypredmeans
    >>> len(svypredmeans(svyglm("api00 ~ meals", datasets.schools_design()), "~stype"))
    3
    """
    fit = only_fit(_model(adjustmodel, "svypredmeans"), "svypredmeans")
    return _margins_of_added_term(fit, groupfactor, predictat)
