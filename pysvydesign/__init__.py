"""Distribution functions, quantiles and densities from complex surveys, with design-based uncertainty."""

from pysvydesign import datasets, results, simulate
from pysvydesign.api.accessors import SE, coef, confint, cv, deff, degf, unwtd_count, vcov
from pysvydesign.api.binned_table import BinnedTable
from pysvydesign.api.by import svyby
from pysvydesign.api.categorical_models import svymultinom, svyolr
from pysvydesign.api.cdf import svycdf, svyqdiff, svyquantile
from pysvydesign.api.comparisons import svycdftest, svyranktest, svyttest
from pysvydesign.api.contrasts import svycontrast, svypairwise
from pysvydesign.api.cross_table import svycrosstab
from pysvydesign.api.density import svydensity, svyhist
from pysvydesign.api.diagnosis import diagnose_poststrata
from pysvydesign.api.domains import svydomaincdf
from pysvydesign.api.figures import svyboxplot, svyplot, svyqqplot
from pysvydesign.api.glm import svyglm
from pysvydesign.api.imputation import MIcombine, withMI, withPV
from pysvydesign.api.inequality import svygini, svyinequality, svylorenz, svypoverty, svyqsr
from pysvydesign.api.means import svyciprop, svycorr, svymean, svyratio, svytotal, svyvar
from pysvydesign.api.model_comparison import AIC, anova, psrsq, regTermTest, svypredmeans
from pysvydesign.api.model_table import model_table
from pysvydesign.api.quantile_regression import svyrq
from pysvydesign.api.statistics import svystat, withReplicates
from pysvydesign.api.summary_table import svysummary
from pysvydesign.api.survival import svycoxph, svykm, svylogrank
from pysvydesign.api.tables import svychisq, svygofchisq, svytable
from pysvydesign.api.weighting import stack_designs, svystandardize, twophase
from pysvydesign.design.r_keywords import svrepdesign, svydesign
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.errors import SurveyError, SurveyWarning
from pysvydesign.io.joining import join_files
from pysvydesign.io.reader import read_survey
from pysvydesign.report.document import write_report

__version__ = "0.1.0"

__all__ = [
    "AIC",
    "SE",
    "BinnedTable",
    "MIcombine",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "anova",
    "coef",
    "confint",
    "cv",
    "datasets",
    "deff",
    "degf",
    "diagnose_poststrata",
    "join_files",
    "model_table",
    "psrsq",
    "read_survey",
    "regTermTest",
    "results",
    "simulate",
    "stack_designs",
    "svrepdesign",
    "svyboxplot",
    "svyby",
    "svycdf",
    "svycdftest",
    "svychisq",
    "svyciprop",
    "svycontrast",
    "svycorr",
    "svycoxph",
    "svycrosstab",
    "svydensity",
    "svydesign",
    "svydomaincdf",
    "svygini",
    "svyglm",
    "svygofchisq",
    "svyhist",
    "svyinequality",
    "svykm",
    "svylogrank",
    "svylorenz",
    "svymean",
    "svymultinom",
    "svyolr",
    "svypairwise",
    "svyplot",
    "svypoverty",
    "svypredmeans",
    "svyqdiff",
    "svyqqplot",
    "svyqsr",
    "svyquantile",
    "svyranktest",
    "svyratio",
    "svyrq",
    "svystandardize",
    "svystat",
    "svysummary",
    "svytable",
    "svytotal",
    "svyttest",
    "svyvar",
    "twophase",
    "unwtd_count",
    "vcov",
    "withMI",
    "withPV",
    "withReplicates",
    "write_report",
]
