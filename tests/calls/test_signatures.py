"""What every public signature has in common."""

import inspect
import re

import pytest

import pysvydesign as sv
from pysvydesign import results
from pysvydesign.calls import public

EXPORTED = {
    name: getattr(module, name) for module in (sv, results, sv.simulate, sv.datasets) for name in module.__all__
}
FUNCTIONS = {name: found for name, found in EXPORTED.items() if inspect.isfunction(found)}
#: It sets the whole sample against the population.
OF_WHOLE_DESIGNS = {"diagnose_poststrata"}
#: Their further keywords are those of something that the user names: a function, a method, or new columns.
OPEN_ENDED = {"svyby", "svybys", "SurveyDesign.assign", "SurveyDesign.pipe", "update"}


def members():
    for kind in EXPORTED.values():
        if inspect.isclass(kind) and not issubclass(kind, BaseException):
            for member in dir(kind):
                found = inspect.getattr_static(kind, member)
                found = (
                    getattr(found, "fget", None)
                    or getattr(found, "func", None)
                    or inspect.unwrap(found, stop=inspect.isfunction)
                )
                is_ours = inspect.isfunction(found) and found.__module__.startswith("pysvydesign")
                if is_ours and (not member.startswith("_") or member == "__call__"):
                    yield found.__qualname__, found


SURFACE = FUNCTIONS | dict(members())


def is_decorated(function):
    return function is not None and (
        function.__code__.co_filename == public.__file__ or is_decorated(getattr(function, "__wrapped__", None))
    )


def analyses():
    for name, function in FUNCTIONS.items():
        signature = inspect.signature(function)
        makes_design = "SurveyDesign" in str(signature.return_annotation)
        if "design" in signature.parameters and not makes_design and name not in OF_WHOLE_DESIGNS:
            yield name, function


def test_the_surface_is_found():
    assert {"svymean", "svyboxplot", "svysummary"} <= dict(analyses()).keys()
    assert {"Estimates.se", "Exportable.to_word", "SurveyDesign.from_replicates"} <= SURFACE.keys()
    assert not is_decorated(sv.datasets.load)


def test_every_function_of_a_design_is_decorated():
    assert [name for name, function in analyses() if not is_decorated(function)] == []


def test_every_function_of_a_design_takes_subset():
    assert [name for name, function in analyses() if "subset" not in inspect.signature(function).parameters] == []


def is_any(annotation):
    """Alone, in a union, or as what a container of ours holds. numpy's own aliases use it inside."""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    while (plain := re.sub(r"numpy[\w.]*\[[^][]*\]|tuple\[(typing\.)?Any, \.\.\.\]", "array", text)) != text:
        text = plain
    return re.search(r"(^|\| |Union\[|Optional\[|Mapping\[str, |Sequence\[|list\[)(typing\.)?Any\b", text) is not None


def test_nothing_is_typed_as_any():
    found = []
    for name, function in SURFACE.items():
        signature = inspect.signature(function)
        annotations = {argument: given.annotation for argument, given in signature.parameters.items()}
        annotations["return"] = signature.return_annotation
        found += [f"{name}:{argument}" for argument, annotation in annotations.items() if is_any(annotation)]
    assert found == []


def test_no_keywords_hide_from_help():
    hiding = [
        name
        for name, function in SURFACE.items()
        for argument in inspect.signature(function).parameters.values()
        if argument.kind is argument.VAR_KEYWORD and argument.name != "style" and name not in OPEN_ENDED
    ]
    assert hiding == []


@pytest.mark.parametrize("export", ["to_markdown", "to_latex", "to_html", "to_excel", "to_word"])
def test_an_export_lists_the_options_of_formatted(export):
    options = inspect.signature(results.Estimates.formatted).parameters.keys()
    assert options <= inspect.signature(getattr(results.Estimates, export)).parameters.keys()
