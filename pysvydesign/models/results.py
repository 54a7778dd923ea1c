"""What the results of all models share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.core.summary import Summary
from pysvydesign.design.options import Condition, Data
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.pooling import pool
from pysvydesign.estimates.record import Record
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.models import term_tests
from pysvydesign.models.fit import Fit
from pysvydesign.models.margins import Averager, Comparison, Grouping, Predictor
from pysvydesign.models.predictions import predictions
from pysvydesign.models.ratios import RatioEstimates, forest, ratios_from_logs, with_tests
from pysvydesign.models.settings import At, Times
from pysvydesign.variance import intervals
from pysvydesign.variance.replicated import ReplicatedScope

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Result = TypeVar("_Result", bound="ModelEstimates")


class ModelEstimates(Estimates):
    """A model's coefficients. `to_frame()` adds each one's t `statistic` and `pvalue`."""

    def __init__(self, record: Record, fits: tuple[Fit, ...]) -> None:
        super().__init__(record)
        #: The fit; or, for a pooled model, each imputation's.
        self.fits = fits

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        fits = tuple(fit for result in results for fit in result.fits)
        lessons = {repr([term.learned for term in fit.predictors.matrix.formula.terms]) for fit in fits}
        if len(lessons) > 1:
            note = (
                "A term's knots, centre or breaks differ between the imputations, so its pooled coefficients mix "
                "different things. Give them in the formula. Margins and predictions are not affected."
            )
            record = replace(record, context=record.context.doubting(note))
        return type(self)(with_tests(record), fits)

    def _each(self, analyse: Callable[[Fit], Estimates]) -> Estimates:
        """Of the one fit; or of each imputation's, pooled."""
        results = [analyse(fit) for fit in self.fits]
        if len(results) == 1:
            return results[0]
        return results[0]._pooled(pool([result.record for result in results]), results)

    @property
    def df(self) -> float:
        """The least degrees of freedom of any coefficient. As in R, each slope takes one from the design's."""
        df = self.record.df
        if self.fits[0].lone_groups and df.any():  # the coefficient of a group within one PSU has none
            df = df[df > 0]
        return float(np.min(df))

    def wald_test(self, terms: FormulaLike, *, df: float | None = None) -> Hypothesis:
        """An F test that all coefficients of some terms, such as `"~stype"`, are zero.

        `df` replaces the denominator's degrees of freedom, and `math.inf` gives a chi-square test.
        """
        first = self.fits[0]
        columns, names = term_tests.columns_of(first, terms)
        constraints = term_tests.constraints_on(first, columns, "wald_test")
        if len(self.fits) == 1:
            return term_tests.wald_test(first, constraints, names, df)
        return term_tests.pooled_wald_test(self.fits, constraints, names, df)

    @takes_r_arguments
    def summary(self, level: float | None = None, *, df_resid: float | None = None) -> Summary:
        """The coefficients, how they were fitted, and every choice made on the way.

        As in R, `df_resid` replaces the degrees of freedom of the limits and p-values shown. The model keeps its own.
        """
        if df_resid is None:
            return super().summary(level)
        lower, _ = self._checked_limits(level, df_resid)
        df = np.where(np.isnan(lower), 0.0, df_resid)
        outdated = {note for fit in self.fits for note in fit.df_notes}
        notes = tuple(note for note in self.record.context.notes if note not in outdated)
        context = replace(self.record.context, notes=notes)
        return Estimates(with_tests(replace(self.record, context=context, row_df=df))).summary(level)

    def exponentiated(self) -> RatioEstimates:
        """exp of each coefficient, as a result: odds, rate or hazard ratios. Limits and tests stay on the log scale."""
        return ratios_from_logs(self.record, self.fits[0].kind.ratio)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp of each coefficient but the intercept, with its limits and p-value. The link must be the logit."""
        kind = self.fits[0].kind
        if kind.link != "logit":
            raise SurveyError(f"Odds ratios need the logit link, not {kind.link!r}. exponentiated() takes any link.")
        ratios = self.exponentiated()
        frame = pd.concat([ratios.estimate.rename("odds_ratio"), ratios.confint(level)], axis=1)
        is_constant = frame.index.get_level_values("variable").isin(kind.constants)
        return frame.assign(pvalue=self.record.extra["pvalue"])[~is_constant]

    @takes_r_arguments
    def predict(self, newdata: Data | None = None) -> Estimates:
        """What the model predicts for each row of `newdata`, or else for each fitted row."""
        return self._each(lambda fit: predictions(fit, newdata, fit.kind.response, fit.kind.outputs, None))

    def _averager(self, fit: Fit, times: Any, grouping: Grouping) -> Averager:
        if times is not None:
            raise SurveyError("times is for the margins of a Cox model. Set a covariate's values with at=.")
        predictors = {domain: Predictor(model, fit.coefficients[domain]) for domain, model in fit.models.items()}
        return Averager(fit, predictors, fit.kind.outputs, grouping)

    def margins(
        self,
        formula: FormulaLike | None = None,
        *,
        at: At | None = None,
        times: Times | None = None,
        by: FormulaLike | None = None,
        subset: Condition | None = None,
    ) -> Estimates:
        """Predictive margins: the mean prediction if everyone had the same values of some covariates.

        Other covariates stay as they are, and their sampling error is counted (Graubard and Korn 1999).

        Parameters
        ----------
        formula
            Covariates, such as `"~race + sex"`. There is a margin for each combination of their categories.
        at
            Values for any covariates, such as `{"age": [30, 50, 70]}`. They are crossed with `formula`.
        times
            For a Cox model, the times at which survival is averaged.
        by
            Groups, such as `"~region"`. The one fit is averaged over each group's fitted rows.
        subset
            A condition or a mask, as for `design.subset()`. The fit is averaged over the fitted rows that meet it.

        Returns
        -------
        PredictedEstimates
            On the design's degrees of freedom in the rows averaged. `svycontrast` and `svypairwise` compare them.

        Examples
        --------
        >>> from pysvydesign import datasets, svyglm
        >>> fit = svyglm("api00 ~ meals + stype", datasets.schools_design())
        >>> fit.margins("~stype").to_frame()["stype"].tolist()
        ['E', 'H', 'M']
        """
        return self._each(lambda fit: self._averager(fit, times, Grouping.read(fit, by, subset)).margins(formula, at))

    def effects(
        self,
        formula: FormulaLike,
        *,
        at: At | None = None,
        type: Comparison = "difference",
        times: Times | None = None,
        by: FormulaLike | None = None,
        subset: Condition | None = None,
    ) -> Estimates:
        """Average effects: each category's margin against the first's, and the average slope of a measurement.

        Parameters
        ----------
        formula
            Covariates, such as `"~sex + age"`, each taken in turn. A slope goes through splines and interactions.
        at
            Values at which the effects are found. For a covariate of categories, those to compare, reference first.
        type
            `"difference"`, or `"ratio"`, whose limits and test are on the log scale.
        times
            For a Cox model, the times at which survival is compared.
        by
            Groups, such as `"~region"`. The one fit is averaged over each group's fitted rows.
        subset
            A condition or a mask, as for `design.subset()`. The fit is averaged over the fitted rows that meet it.

        Returns
        -------
        PredictedEstimates or RatioEstimates
            With each effect's t `statistic` and `pvalue`.

        Examples
        --------
        >>> from pysvydesign import datasets, svyglm
        >>> fit = svyglm("api00 ~ meals + stype", datasets.schools_design())
        >>> fit.effects("~stype + meals").estimate.index.tolist()
        ['stype: H - E', 'stype: M - E', 'meals']
        """
        check_choice("type", type, get_args(Comparison))
        found = self._each(
            lambda fit: self._averager(fit, times, Grouping.read(fit, by, subset)).effects(formula, at, type)
        )
        return found if type == "difference" else ratios_from_logs(found.record, "Ratios of margins")

    @np.errstate(all="ignore")
    def _by_fitted_row(self, name: str, compute: Callable[[Any, Floats, Floats], Floats]) -> Any:
        """From each domain's model, coefficients and weights, to values labelled as the data's rows are."""
        fit = only_fit(self, f"{name}()")
        found = {
            domain: compute(model, fit.coefficients[domain].value, fit.weights(domain))
            for domain, model in fit.models.items()
        }
        values = np.full((len(fit.data), *next(iter(found.values())).shape[1:]), np.nan)
        for domain, of_domain in found.items():
            values[fit.scope.members(domain)] = of_domain
        outputs = fit.kind.outputs
        if values.ndim == 1 or outputs.points is None:
            return pd.Series(values.ravel(), index=fit.data.index, name=name)
        return pd.DataFrame(values, index=fit.data.index, columns=pd.Index(outputs.points, name=outputs.point_name))

    def fitted(self) -> pd.Series | pd.DataFrame:
        """The prediction for each fitted row: a Series, or a frame with a column for each category or quantile."""
        return self._by_fitted_row("fitted", lambda model, coefficients, _: model.predict(coefficients, model.rows))

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Each fitted row's response less its prediction. For categories, the response is 1 or 0 for each."""

        def compute(model: Any, coefficients: Floats, weights: Floats) -> Floats:
            predicted = model.predict(coefficients, model.rows)
            if self.fits[0].kind.outputs.point_name == "category":
                return np.eye(predicted.shape[1])[model.y] - predicted
            return model.y[:, None] - predicted

        return self._by_fitted_row("residuals", compute)

    @styled()
    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """The coefficients, but for any intercept or threshold, with their intervals. Returns the Axes."""
        title = f"Coefficient ({self.fits[0].kind.link} link)"
        return forest(ax, title, self.record, self._checked_limits(level), self._level(level), 0)


def result_of(fit: Fit, result_type: type[_Result]) -> _Result:
    """A coefficient that is aliased in every domain is left out. One that is aliased in some is NaN there."""
    kind = fit.kind
    names = kind.names(fit.predictors.names)
    known = np.zeros((fit.scope.count, len(names)), dtype=bool)
    for domain, model in fit.models.items():
        known[domain] = model.report.any(axis=1)
    shown = np.flatnonzero(known.any(axis=0))
    for domain, is_confounded in fit.confounded.items():
        known[domain] &= ~is_confounded
    parts = {domain: fit.coefficients[domain].mapped(model.report[shown]) for domain, model in fit.models.items()}
    found = fit.measure(parts, fit.residual_df, known[:, shown].ravel())
    found = fit.without_lone_df(found, {domain: part.gradient for domain, part in parts.items()})

    variable, variables = pd.factorize(np.array(names, dtype=object)[shown])
    layout = Layout.of_outputs(fit.scope.count, list(variables), variable)
    if kind.outputs.point_name == "quantile":
        points = np.repeat(kind.outputs.points, len(fit.predictors.names))[shown]
        layout = replace(layout, point_name="quantile", points=np.tile(points, fit.scope.count))
    context = fit.context_for(fit.residual_df)
    record = found.record(kind.title, context, layout, "signed", intervals.wald)
    if not isinstance(fit.scope, ReplicatedScope):  # replicates give their own reason for a NaN
        record = record.doubting(
            "The variance estimate is negative or undefined in {}, so a standard error is NaN. "
            'With joint probabilities, try variance="YG".',
            np.isnan(found.se) & ~np.isnan(found.estimate) & (found.df > 0),
        )
    return result_type(with_tests(record), (fit,))


def only_fit(model: ModelEstimates, what: str) -> Fit:
    if len(model.fits) > 1:
        raise SurveyError(f"{what} is not defined for a pooled model. Use a Wald test, or one imputation's model.")
    return model.fits[0]
