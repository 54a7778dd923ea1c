"""The result of `svycoxph`."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.design.options import Data
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.formula.labels import label_text
from pysvydesign.models.fit import UNIDENTIFIED, Fit, Outputs
from pysvydesign.models.margins import Averager, Grouping
from pysvydesign.models.predictions import predictions, read_newdata
from pysvydesign.models.ratios import ratios_from_logs
from pysvydesign.models.results import ModelEstimates
from pysvydesign.models.settings import Times
from pysvydesign.survival.cox import ProportionalHazards
from pysvydesign.survival.curves import CoxFit, PredictedCurve
from pysvydesign.survival.results import SurvivalEstimates, survival_estimates
from pysvydesign.survival.times import read_times
from pysvydesign.variance import intervals

_MOST_CURVES = 100


def _cox_fits(fit: Fit) -> dict[int, CoxFit]:
    return {
        domain: CoxFit(fit.scope.only(domain), model, fit.coefficients[domain], fit.unseen[domain])
        for domain, model in fit.models.items()
        if isinstance(model, ProportionalHazards)
    }


class CoxEstimates(ModelEstimates):
    """A Cox model's log hazard ratios. Its margins and effects are of survival, at the `times` given."""

    @takes_r_arguments
    def predict(
        self, newdata: Data | None = None, *, type: Literal["lp", "risk", "curve"] = "lp", at: Times | None = None
    ) -> Estimates:
        """For each row of `newdata`: its survival `"curve"`, its hazard ratio (`"risk"`), or the log of that (`"lp"`).

        The ratio is against the weighted mean covariates of the row's stratum. `at` gives a curve's times.
        Without `newdata`, the rows are the fitted ones.
        """
        check_choice("type", type, ("lp", "risk", "curve"))
        if type == "curve":
            if at is None and len(self.fits) > 1:
                raise SurveyError("A pooled curve needs the same times in every imputation. Give them with at=.")
            return self._each(lambda fit: _curves(fit, newdata, at))
        if at is not None:
            raise SurveyError('at gives the times of a survival curve, so it needs type="curve".')
        found = self._each(lambda fit: predictions(fit, newdata, type, Outputs(scale="signed"), None))
        return found if type == "lp" else ratios_from_logs(found.record, "Predicted hazard ratio")

    def _averager(self, fit: Fit, times: Any, grouping: Grouping) -> Averager:
        if times is None:
            raise SurveyError("A Cox model's margins are of survival at some times. Give them, as in times=[5, 10].")
        fits = _cox_fits(fit)
        scale = next(iter(fits.values())).model.sets.scale
        points = np.array(list(dict.fromkeys(read_times(times, "times", scale).given)))
        predictors = {}
        too_late = {}
        for domain, domain_fit in fits.items():
            ends = domain_fit.model.sets.ends
            end = ends[np.isfinite(ends)].min()
            too_late[domain] = points > end + scale.tolerance
            if too_late[domain].any() and fit.scope.count == 1:
                where = "a stratum of " * (len(ends) > 1) + fit.context.describe(domain)
                raise SurveyError(f"Follow-up in {where} ends at {end:g}, so survival later is unknown. Lower times.")
            predictors[domain] = domain_fit.at(points)
        rule = intervals.ForProportion(intervals.logit)
        return Averager(fit, predictors, Outputs("at", points, "share", rule, rule), grouping, too_late)

    def residuals(self) -> pd.Series:
        """Martingale residuals: each fitted row's events, less those that the model expects."""
        return self._by_fitted_row("residuals", lambda model, *fitted: model.martingale_residuals(*fitted))


@np.errstate(all="ignore")
def _curves(fit: Fit, newdata: Any, at: Any) -> SurvivalEstimates:
    frame, covariates, is_incomplete, context = read_newdata(fit, newdata, fit.context_for(fit.design_df))
    if len(frame) > _MOST_CURVES:
        raise SurveyError(
            f"{len(frame):,} curves are over the limit of {_MOST_CURVES}. To average them, use margins()."
        )
    fits = _cox_fits(fit)
    scale = next(iter(fits.values())).model.sets.scale
    points = None if at is None else read_times(at, "at", scale)
    curves: list[dict[int, PredictedCurve]] = [{} for _ in range(len(frame))]
    for domain, domain_fit in fits.items():
        rows = domain_fit.model.in_basis(covariates)
        for row in np.flatnonzero(~(fit.unidentified(domain, covariates, "newdata") | is_incomplete)).tolist():
            one_row = rows.take(slice(row, row + 1))
            curves[row][domain] = PredictedCurve(domain_fit, one_row, fit.is_in_lone_group(domain, one_row))
    if not any(curves):
        raise SurveyError("No domain's fitted rows have newdata's combinations of covariates. Merge categories.")
    used = [name for name in fit.data.columns if name in frame]
    shown = [name for name in used if frame[name].nunique() > 1] or used
    names = [", ".join(f"{name}={label_text(frame[name].iloc[row])}" for name in shown) for row in range(len(frame))]
    if len(set(names)) < len(names):
        names = [f"{row}: {name}" for row, name in enumerate(names)]
    gaps = np.array([domain for domain in fits if sum(domain in found for found in curves) < (~is_incomplete).sum()])
    context = context.doubting(UNIDENTIFIED, gaps)
    return survival_estimates("Predicted survival", context, fit.scope, names, curves, points, "logit")
