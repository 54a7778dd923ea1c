"""Distribution functions, quantiles and densities from complex surveys, with design-based uncertainty."""

from pysvydesign import datasets, simulate
from pysvydesign.design.survey_design import SurveyDesign, svrepdesign, svydesign
from pysvydesign.errors import SurveyError, SurveyWarning
from pysvydesign.functions.binned_table import BinnedTable
from pysvydesign.functions.cdf import svycdf, svyquantile
from pysvydesign.functions.density import svydensity, svyhist
from pysvydesign.functions.domains import svydomaincdf
from pysvydesign.functions.means import svymean, svyratio, svytotal

__version__ = "0.1.0"

__all__ = [
    "BinnedTable",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "datasets",
    "simulate",
    "svrepdesign",
    "svycdf",
    "svydensity",
    "svydesign",
    "svydomaincdf",
    "svyhist",
    "svymean",
    "svyquantile",
    "svyratio",
    "svytotal",
]
