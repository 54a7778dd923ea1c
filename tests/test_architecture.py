"""The rules of docs/architecture.md."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pysvydesign

SOURCE = Path(pysvydesign.__file__).parent
LAYERS = ["errors", "r_arguments", "arrays", "extras", "progress", "threads", "summary", "lazy_table", "formula"]
LAYERS += ["report", "variance", "design", "estimators", "engine", "results", "analysis", "methods", "on_engine"]
LAYERS += ["api", "simulate", "datasets", "io", "symbols", "quickstart"]


def imports():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pysvydesign."):
                yield path.relative_to(SOURCE).with_suffix(""), node.module.split(".")[1]


def test_imports_point_one_way_but_for_the_choice_of_an_engine():
    upward = {
        (module.as_posix(), layer)
        for module, layer in imports()
        if module.parts != ("__init__",) and LAYERS.index(layer) > LAYERS.index(module.parts[0])
    }
    assert upward == {("design/survey_design", "engine")}


def test_estimators_know_no_design_and_no_formula():
    used = {layer for module, layer in imports() if module.parts[0] == "estimators"}
    assert "variance" in used
    assert not used & {"design", "formula"}


def test_heavy_libraries_wait_until_they_are_used():
    script = "import sys, pysvydesign; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "pysvydesign" in loaded
    assert not loaded & {"matplotlib", "statsmodels", "duckdb", "pyreadstat", "joblib", "scipy.stats"}


def test_help_shows_the_designs_arguments():
    assert list(inspect.signature(pysvydesign.SurveyDesign).parameters)[:3] == ["data", "ids", "strata"]
