"""`svyloglin`, `svyprcomp`, `svycralpha` and `svykappa`."""

from collections.abc import Sequence

from pysvydesign.calls.public import public
from pysvydesign.core.errors import SurveyError, check_choice, check_number
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import Selection, read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.formula.columns import Column
from pysvydesign.formula.matrix import columns_read, parts_of
from pysvydesign.formula.terms import FormulaLike, parse, some_terms, variable_names
from pysvydesign.multivariate.agreement import KappaWeights, alpha_of, kappa_of, on_the_scale
from pysvydesign.multivariate.components import ComponentEstimates, Eigenanalysis
from pysvydesign.multivariate.loglinear import CellShares, LoglinearEstimates, TableFit
from pysvydesign.tables.crossing import Crossed


def _items(state: State, formula: FormulaLike) -> Sequence[Column]:
    if crossed := [term.name for term in some_terms(formula, state.frame.columns) if len(term.split()) > 1]:
        raise SurveyError(f"{crossed[0]} is an interaction. Join the variables with +, or write a product in I().")
    return read_numbers(state, formula)


def _complete_rows(state: State, columns: Sequence[Column], by: FormulaLike | None, na_rm: bool | None) -> Selection:
    if len(columns) < 2:
        raise SurveyError('The formula needs two or more variables, as in "~y + z".')
    selection = select(state, columns, by, na_rm)
    if not len(selection.scope.weights):
        raise SurveyError("No row has a value of every variable. Check the columns and the subset.")
    return selection


@public()
def svyloglin(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
    level: float | None = None,
    df: float | None = None,
) -> LoglinearEstimates:
    """A loglinear model of the population's shares in a cross-table.

    Parameters
    ----------
    formula
        Terms such as `"~a * b + c"`. Every column that they read is a side of the table, and counts as categories.
        A term such as `as.numeric(a):as.numeric(b)` gives those scores.
    design
        The survey design.
    by, na_rm, inference, subset, level, df
        As in `svymean`.

    Returns
    -------
    LoglinearEstimates
        Effects that sum to zero over each variable's categories. It has `update()`, `anova()` and `fitted()`.

    References
    ----------
    Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. *Annals of Statistics* 12, 46-60.

    Examples
    --------
    >>> from pysvydesign import anova, datasets, svyloglin
    >>> independent = svyloglin("~stype + sch.wide", datasets.schools_design())
    >>> round(anova(independent, independent.update("~ .^2")).pvalue, 2)
    0.1
    """
    columns = state_of(design).frame.columns
    parsed = parse(formula, columns)
    sides = [part.name for part in parts_of(parsed) if part.is_column] + columns_read(parsed.terms, columns)
    if hidden := [name for name in sides if name not in variable_names(parsed.terms)]:
        raise SurveyError(
            f"Each value of {hidden[0]!r} would be a category of the table, but the model has no term for them. Add "
            "one, or make the categories that you mean a column, with design.assign()."
        )
    crossed = Crossed.read(sides, design, by, na_rm, inference)
    fit = TableFit.of(CellShares(crossed), parsed)
    return LoglinearEstimates(fit.record(), [fit])


@public()
def svyprcomp(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    center: bool = True,
    scale: bool = False,
    tol: float | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
    level: float | None = None,
    df: float | None = None,
) -> ComponentEstimates:
    """The population's principal components, from the covariances that `svyvar` gives for the complete rows.

    Parameters
    ----------
    formula
        Two or more numeric variables.
    design
        The survey design.
    center, scale
        Whether each variable loses its weighted mean, and whether it is then scaled to a variance of 1.
    tol
        Leaves out the components whose standard deviation is at most this share of the first's, in every domain.
    by, na_rm, inference, subset, level, df
        As in `svymean`.

    Returns
    -------
    ComponentEstimates
        The components' variances. It has `loadings()`, `explained()`, `scores()`, `predict()` and `biplot()`.

    References
    ----------
    Skinner, C. J., Holmes, D. J. and Smith, T. M. F. (1986). The effect of sample design on principal component
    analysis. *Journal of the American Statistical Association* 81, 789-798.

    Examples
    --------
    >>> from pysvydesign import datasets, svyprcomp
    >>> svyprcomp("~api00 + meals", datasets.schools_design(), scale=True).estimate.round(2).to_dict()
    {'PC1': 1.73, 'PC2': 0.27}
    """
    check_choice("center", center, (True, False))
    check_choice("scale", scale, (True, False))
    if tol is not None and tol != 0:
        check_number("tol", tol, above=0, below=1)
    state = state_of(design).inferring(inference)
    found = Eigenanalysis(state, _complete_rows(state, _items(state, formula), by, na_rm), center, scale, tol)
    return ComponentEstimates(found, some_terms(formula, state.frame.columns))


@public()
def svycralpha(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
    level: float | None = None,
    df: float | None = None,
) -> Estimates:
    """Cronbach's alpha: the reliability of a sum of k items, k / (k - 1) × (1 - Σ var(item) / var(sum)).

    Parameters
    ----------
    formula
        Two or more numeric items. Reverse one with `I(-item)`.
    design
        The survey design.
    by, na_rm, inference, subset, level, df
        As in `svymean`. A row that lacks any item is left out.

    Returns
    -------
    Estimates
        A row for each domain, with limits that stay below 1.

    References
    ----------
    Cronbach, L. J. (1951). Coefficient alpha and the internal structure of tests. *Psychometrika* 16, 297-334.

    Bonett, D. G. (2002). Sample size requirements for testing and estimating coefficient alpha. *Journal of
    Educational and Behavioral Statistics* 27, 335-340.

    Examples
    --------
    >>> from pysvydesign import datasets, svycralpha
    >>> round(float(svycralpha("~api00 + api99", datasets.schools_design())), 2)
    0.99
    """
    state = state_of(design).inferring(inference)
    return alpha_of(state, _complete_rows(state, _items(state, formula), by, na_rm))


@public()
def svykappa(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    weights: KappaWeights | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
    level: float | None = None,
    df: float | None = None,
) -> Estimates:
    """Cohen's kappa: how far two ratings agree beyond chance. Their categories are matched by label.

    Parameters
    ----------
    formula
        The two ratings, as in `"~first + second"`.
    design
        The survey design.
    weights
        Partial credit for a near miss. `"linear"` and `"quadratic"` go by the distance between two numbers, or
        between two levels of a categorical. A square frame or array gives each pair's credit, from 0 to 1, with the
        first rating down its side. With weights, a file's codes such as "Refused" are missing.
    by, na_rm, inference, subset, level, df
        As in `svymean`.

    Returns
    -------
    Estimates
        A row for each domain, with limits that stay within -1 and 1.

    References
    ----------
    Cohen, J. (1968). Weighted kappa: nominal scale agreement with provision for scaled disagreement or partial
    credit. *Psychological Bulletin* 70, 213-220.

    Examples
    --------
    >>> from pysvydesign import datasets, svykappa
    >>> 0 < float(svykappa("~comp.imp + sch.wide", datasets.schools_design())) < 1
    True
    """
    state = state_of(design).inferring(inference)
    terms = some_terms(formula, state.frame.columns)
    raters = [on_the_scale(state.analysis_evaluator.factor(term), weights) for term in terms]
    if len(raters) != 2:
        raise SurveyError('svykappa compares two ratings, as in "~first + second".')
    return kappa_of(state, _complete_rows(state, raters, by, na_rm), weights)
