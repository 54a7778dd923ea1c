"""Distribution functions, quantiles and densities from complex surveys, with design-based uncertainty."""

from pysvydesign import datasets, simulate
from pysvydesign.design.r_keywords import svrepdesign, svydesign
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.errors import SurveyError, SurveyWarning
from pysvydesign.functions.binned_table import BinnedTable
from pysvydesign.functions.cdf import svycdf, svyquantile
from pysvydesign.functions.combining import MIcombine, svyby, withMI, withPV
from pysvydesign.functions.comparisons import svycdftest, svyranktest, svyttest
from pysvydesign.functions.contrasts import svycontrast
from pysvydesign.functions.density import svydensity, svyhist
from pysvydesign.functions.diagnosis import diagnose_poststrata
from pysvydesign.functions.domains import svydomaincdf
from pysvydesign.functions.glm import svyglm
from pysvydesign.functions.inequality import svygini, svylorenz, svypoverty, svyqsr
from pysvydesign.functions.means import svyciprop, svymean, svyratio, svytotal, svyvar
from pysvydesign.functions.tables import svychisq, svytable
from pysvydesign.io.reader import join_files, read_survey

__version__ = "0.1.0"

__all__ = [
    "BinnedTable",
    "MIcombine",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "datasets",
    "diagnose_poststrata",
    "join_files",
    "read_survey",
    "simulate",
    "svrepdesign",
    "svyby",
    "svycdf",
    "svycdftest",
    "svychisq",
    "svyciprop",
    "svycontrast",
    "svydensity",
    "svydesign",
    "svydomaincdf",
    "svygini",
    "svyglm",
    "svyhist",
    "svylorenz",
    "svymean",
    "svypoverty",
    "svyqsr",
    "svyquantile",
    "svyranktest",
    "svyratio",
    "svytable",
    "svytotal",
    "svyttest",
    "svyvar",
    "withMI",
    "withPV",
]
