"""The manual's site. From the repository's root: sphinx-build -W -c docs . build/site

The root is the source folder, so that a link between a page and a vignette is the same on the site as in a checkout.
"""

import hashlib
import os
import sys
from pathlib import Path

import pysvydesign

_DOCS = Path(__file__).parent
sys.path.insert(0, str(_DOCS / "_site" / "extensions"))


def _package_digest() -> str:
    package = Path(pysvydesign.__file__).parent
    digest = hashlib.sha256()
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.csv.gz")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


project = "pysvydesign"
release = pysvydesign.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "contents",
    "docstrings",
    "mathml",
    "notebooks",
    "reference",
]
root_doc = "docs/index"
include_patterns = ["CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst", "vignettes/*.ipynb"]
exclude_patterns = [".*", "build"]

# The sidebar. A page that is not named here takes the place of the "*".
manual_contents = {
    "Start": ["tutorial", "from-r", "../CHANGELOG"],
    "Data and designs": ["reading", "design", "formulas", "replicates", "calibration", "nonresponse", "engines"],
    "Analyses": ["means", "cdf", "densities", "smoothing", "inequality", "models", "survival", "derived", "*"],
    "Reports": ["results", "tables"],
    "Vignettes": ["../vignettes/?-*", "../vignettes/??-*"],
    "Methods": ["inference", "auxiliary", "adaptive", "small-domains", "area-level", "simulation"],
    "Evidence": ["validation", "speed", "sources"],
    "Reference": ["reference/pysvydesign", "reference/results", "reference/simulate", "reference/datasets"],
    "Development": ["../CONTRIBUTING", "architecture"],
}

# Dollars and anchors are read as GitHub reads them.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_heading_anchors = 4
smartquotes_action = "q"  # "--inplace" keeps its two hyphens

nb_custom_formats = {".md": "notebooks.from_page", ".ipynb": "notebooks.from_vignette"}
nb_execution_mode = "cache"
# The cache knows only a page's code, so each state of the package gets its own: no output is ever stale.
nb_execution_cache_path = str(_DOCS.parent / "build" / "executed" / _package_digest())
nb_execution_in_temp = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_render_image_options = {"alt": "The figure that the code above draws"}
os.environ["TQDM_DISABLE"] = "1"

add_module_names = False
maximum_signature_line_length = 100
python_use_unqualified_type_names = True
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_extra_path = ["_site/index.html"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output) > div.highlight pre"
