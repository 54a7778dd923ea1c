"""The rules of docs/architecture.md."""

import ast
import graphlib
import inspect
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import pysvydesign
from pysvydesign import results

SOURCE = Path(pysvydesign.__file__).parent
TREES = {
    path.relative_to(SOURCE).with_suffix("").as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(SOURCE.rglob("*.py"))
}

BASE = ["core", "formula", "variance", "design", "report", "estimates", "calls", "distribution", "auxiliary"]
#: Each feature, and the other features that it uses.
FEATURES = {
    "cdf": set(),
    "general": set(),
    "models": set(),
    "comparisons": set(),
    "means": {"cdf"},
    "density": {"cdf"},
    "small_area": {"cdf"},
    "inequality": {"cdf", "means", "small_area"},
    "survival": {"models"},
    "smoothing": {"density", "models"},
    "tables": {"cdf", "comparisons", "means", "models"},
    "multivariate": {"means", "models", "tables"},
    "imputation": {"tables"},
    "figures": {"models", "tables"},
}
TOP = ["engines", "io", "simulate", "datasets", "results", "symbols", "quickstart", "__init__"]
RANKS = {name: rank for rank, names in enumerate([*zip(BASE), FEATURES, *zip(TOP)]) for name in names}

#: Files that work on arrays alone.
MATHEMATICS = {
    "auxiliary": ["conditional", "conditional_table", "frame_sums", "index", "smoother", "working_model"],
    "cdf": ["corrected"],
    "density": ["binned", "smooth", "windows"],
    "design": ["calibration"],
    "distribution": ["curve", "indices", "kernels", "quantile_rules", "quantiles"],
    "means": ["moments", "poststratified"],
    "models": [
        "categorical",
        "families",
        "given_likelihood",
        "glm",
        "leverage",
        "likelihood",
        "quantile",
        "row_likelihood",
        "simplex",
    ],
    "small_area": ["best_predictor", "bootstrap", "composite", "effects", "learned", "regression", "uncertainty"],
    "smoothing": ["curves"],
    "survival": ["accelerated", "cox", "curves", "risk_sets"],
}


def folder_of(file):
    return file.partition("/")[0]


def imports(file):
    """The folder and the name of all that a file takes from the package, inside its functions too."""
    for node in ast.walk(TREES[file]):
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import, which these tests cannot follow"
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for path in paths:
            package, *parts = path.split(".")
            if package == "pysvydesign" and parts and parts[0] in RANKS:
                yield parts[0], parts[-1]


def folders_used_by(file):
    return {folder for folder, _ in imports(file)}


def test_every_folder_has_a_place():
    assert {folder_of(file) for file in TREES} == set(RANKS)


def test_imports_point_one_way_but_for_the_choice_of_an_engine():
    upward = {(file, used) for file in TREES for used in folders_used_by(file) if RANKS[used] > RANKS[folder_of(file)]}
    assert upward == {("design/survey_design", "engines")}


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_lists_the_features_that_it_uses(feature):
    used = {folder for file in TREES if folder_of(file) == feature for folder in folders_used_by(file)}
    assert (used - {feature}) & set(FEATURES) == FEATURES[feature]


def test_features_do_not_use_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(FEATURES).static_order()) == set(FEATURES)


def test_only_the_design_and_the_readers_import_engines():
    users = {file for file in TREES if "engines" in folders_used_by(file)}
    assert {file for file in users if folder_of(file) not in ("engines", "io")} == {"design/survey_design"}


@pytest.mark.parametrize("file", [f"{folder}/{name}" for folder, names in MATHEMATICS.items() for name in names])
def test_mathematics_imports_no_design_formula_or_result(file):
    assert not folders_used_by(file) & {"design", "formula", "estimates", "report"}
    assert not any(name in results.__all__ for _, name in imports(file))


def test_no_folder_imports_the_underscored_names_of_another():
    private = {
        (file, name)
        for file in TREES
        for folder, name in imports(file)
        if name.startswith("_") and folder != folder_of(file)
    }
    assert not private


def test_no_class_name_is_defined_twice():
    files = defaultdict(list)
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(file)
    assert not {name: found for name, found in files.items() if len(found) > 1}


def test_heavy_libraries_wait_until_they_are_used():
    script = "import sys, pysvydesign; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "pysvydesign" in loaded
    assert not loaded & {"matplotlib", "statsmodels", "duckdb", "pyreadstat", "joblib", "scipy.stats"}


def test_help_shows_the_designs_arguments():
    assert list(inspect.signature(pysvydesign.SurveyDesign).parameters)[:3] == ["data", "ids", "strata"]
