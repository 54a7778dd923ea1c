"""What the functions return: estimates with their frames, summaries and plots."""

from pysvydesign.cdf.gaps import QuantileGaps
from pysvydesign.cdf.results import CDFEstimates
from pysvydesign.density.results import DensityEstimates
from pysvydesign.distribution.measure_results import LorenzEstimates
from pysvydesign.distribution.quantile_results import QuantileEstimates
from pysvydesign.estimates.curves import CurveEstimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import CurveHypothesis, Hypothesis
from pysvydesign.inequality.concentration import ConcentrationCurve
from pysvydesign.inequality.decomposition import Decomposition, GapParts
from pysvydesign.inequality.indicator_results import IndicatorEstimates
from pysvydesign.means.diagnosis import Diagnosis
from pysvydesign.means.results import TotalRatioEstimates
from pysvydesign.models.glm_results import GLMEstimates
from pysvydesign.models.mle import LikelihoodEstimates
from pysvydesign.models.predictions import PredictedEstimates
from pysvydesign.models.ratios import RatioEstimates
from pysvydesign.models.results import ModelEstimates
from pysvydesign.multivariate.components import ComponentEstimates
from pysvydesign.multivariate.loglinear import LoglinearEstimates
from pysvydesign.report import Table
from pysvydesign.small_area.area_level import FHEstimates
from pysvydesign.small_area.diagnostics import SmallAreaEstimates
from pysvydesign.small_area.ebp import EBPEstimates
from pysvydesign.small_area.results import DomainEstimates, DomainLorenzEstimates, DomainQuantileEstimates
from pysvydesign.smoothing.api import SmoothEstimates
from pysvydesign.survival.cox_results import CoxEstimates
from pysvydesign.survival.results import SurvivalEstimates
from pysvydesign.survival.survreg import SurvregEstimates
from pysvydesign.tables.cross_table import CrossTable
from pysvydesign.tables.crossing import TableEstimates
from pysvydesign.tables.model_table import ModelTable
from pysvydesign.tables.summary_results import SummaryTable

__all__ = [
    "CDFEstimates",
    "ComponentEstimates",
    "ConcentrationCurve",
    "CoxEstimates",
    "CrossTable",
    "CurveEstimates",
    "CurveHypothesis",
    "Decomposition",
    "DensityEstimates",
    "Diagnosis",
    "DomainEstimates",
    "DomainLorenzEstimates",
    "DomainQuantileEstimates",
    "EBPEstimates",
    "Estimates",
    "FHEstimates",
    "GLMEstimates",
    "GapParts",
    "Hypothesis",
    "IndicatorEstimates",
    "LikelihoodEstimates",
    "LoglinearEstimates",
    "LorenzEstimates",
    "ModelEstimates",
    "ModelTable",
    "PredictedEstimates",
    "QuantileEstimates",
    "QuantileGaps",
    "RatioEstimates",
    "SmallAreaEstimates",
    "SmoothEstimates",
    "SummaryTable",
    "SurvivalEstimates",
    "SurvregEstimates",
    "Table",
    "TableEstimates",
    "TotalRatioEstimates",
]
