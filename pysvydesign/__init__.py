"""Distribution functions, quantiles and densities from complex surveys, with design-based uncertainty."""

from typing import TYPE_CHECKING

from pysvydesign import datasets, results, simulate
from pysvydesign.cdf.api import svycdf, svyqdiff, svyquantile
from pysvydesign.comparisons.api import svycdftest, svyranktest, svyttest
from pysvydesign.comparisons.contrasts import svycontrast
from pysvydesign.comparisons.pairwise import svypairwise
from pysvydesign.core.errors import SurveyError, SurveyWarning
from pysvydesign.core.r_names import missing_name
from pysvydesign.density.api import svydensity, svyhist
from pysvydesign.density.binned_table import BinnedTable
from pysvydesign.design.api import (
    as_svrepdesign,
    calibrate,
    postStratify,
    rake,
    stack_designs,
    svrepdesign,
    svydesign,
    svystandardize,
    trimWeights,
    twophase,
)
from pysvydesign.design.multiple_frames import multiframe
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.figures.api import svyboxplot, svyplot, svyqqplot
from pysvydesign.general.accessors import SE, coef, confint, cv, deff, degf, unwtd_count, vcov
from pysvydesign.general.by import svyby, svybys
from pysvydesign.general.statistics import svystat, withReplicates
from pysvydesign.imputation.api import MIcombine, withMI, withPV
from pysvydesign.inequality.api import svygini, svyinequality, svylorenz, svypoverty, svyqsr
from pysvydesign.inequality.concentration import svyconcentration
from pysvydesign.inequality.decomposition import svydecompose
from pysvydesign.inequality.indicators import svyindicators
from pysvydesign.io.reader import join_files, read_survey
from pysvydesign.means.api import svyciprop, svycorr, svymean, svyratio, svytotal, svyvar
from pysvydesign.means.diagnosis import diagnose_poststrata
from pysvydesign.models.api import svyglm, svymultinom, svyolr, svyrq
from pysvydesign.models.comparison import AIC, anova, psrsq, regTermTest, svypredmeans
from pysvydesign.models.instruments import svyivreg
from pysvydesign.models.mle import svymle
from pysvydesign.models.nls import svynls
from pysvydesign.multivariate.api import svycralpha, svykappa, svyloglin, svyprcomp
from pysvydesign.report.document import write_report
from pysvydesign.small_area.api import svydomaincdf
from pysvydesign.small_area.area_level import svyfh
from pysvydesign.smoothing.api import svysmooth
from pysvydesign.survival.api import svycoxph, svykm, svylogrank
from pysvydesign.survival.survreg import svysurvreg
from pysvydesign.tables.api import svychisq, svygofchisq, svytable
from pysvydesign.tables.cross_table import svycrosstab
from pysvydesign.tables.model_table import model_table
from pysvydesign.tables.summary import svysummary

__version__ = "0.2.0"

__all__ = [
    "AIC",
    "SE",
    "BinnedTable",
    "MIcombine",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "anova",
    "as_svrepdesign",
    "calibrate",
    "coef",
    "confint",
    "cv",
    "datasets",
    "deff",
    "degf",
    "diagnose_poststrata",
    "join_files",
    "model_table",
    "multiframe",
    "postStratify",
    "psrsq",
    "rake",
    "read_survey",
    "regTermTest",
    "results",
    "simulate",
    "stack_designs",
    "svrepdesign",
    "svyboxplot",
    "svyby",
    "svybys",
    "svycdf",
    "svycdftest",
    "svychisq",
    "svyciprop",
    "svyconcentration",
    "svycontrast",
    "svycorr",
    "svycoxph",
    "svycralpha",
    "svycrosstab",
    "svydecompose",
    "svydensity",
    "svydesign",
    "svydomaincdf",
    "svyfh",
    "svygini",
    "svyglm",
    "svygofchisq",
    "svyhist",
    "svyindicators",
    "svyinequality",
    "svyivreg",
    "svykappa",
    "svykm",
    "svyloglin",
    "svylogrank",
    "svylorenz",
    "svymean",
    "svymle",
    "svymultinom",
    "svynls",
    "svyolr",
    "svypairwise",
    "svyplot",
    "svypoverty",
    "svyprcomp",
    "svypredmeans",
    "svyqdiff",
    "svyqqplot",
    "svyqsr",
    "svyquantile",
    "svyranktest",
    "svyratio",
    "svyrq",
    "svysmooth",
    "svystandardize",
    "svystat",
    "svysummary",
    "svysurvreg",
    "svytable",
    "svytotal",
    "svyttest",
    "svyvar",
    "trimWeights",
    "twophase",
    "unwtd_count",
    "vcov",
    "withMI",
    "withPV",
    "withReplicates",
    "write_report",
]

if not TYPE_CHECKING:  # a checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> object:
        raise missing_name(name, __all__)
