"""What `help()` shows, and what becomes of `subset=` where no rows are analysed."""

import inspect

import pytest

import pysvydesign as sv

FUNCTIONS = {name: getattr(sv, name) for name in sv.__all__ if inspect.isfunction(getattr(sv, name))}
SCHOOLS = sv.datasets.schools_design()


def test_signatures_name_their_types():
    assert "subset: Optional[Condition]" in str(inspect.signature(sv.svygini)).replace(
        "Condition | None", "Optional[Condition]"
    )
    for name, function in FUNCTIONS.items():
        shown = str(inspect.signature(function))
        assert "Any" not in shown and "_typing" not in shown, name


def test_help_names_the_options_that_a_signature_lists():
    assert [name for name, function in FUNCTIONS.items() if "**options" in function.__doc__] == ["svyby", "svybys"]
    assert "learner, poststrata, " in sv.svypoverty.__doc__


def test_degf_takes_a_subset():
    assert sv.degf(SCHOOLS, subset="stype == 'H'") == SCHOOLS.subset("stype == 'H'").df < SCHOOLS.df
    with pytest.raises(sv.SurveyError, match="narrows a design"):
        sv.degf(sv.svymean("~api00", SCHOOLS), subset="stype == 'H'")


def test_each_imputation_has_its_own_subset():
    designs = [SCHOOLS.assign(y=name) for name in ("api99", "api00")]
    found = sv.withMI(designs, lambda design: sv.svymean("~y", design), subset="y > 600")
    expected = sv.MIcombine(sv.svymean("~y", design.subset("y > 600")) for design in designs)
    assert found.to_frame().equals(expected.to_frame())


@pytest.mark.parametrize("name", ["diagnose_poststrata", "svystandardize", "stack_designs", "svypredmeans"])
def test_a_function_without_subset_says_why(name):
    assert "subset" not in inspect.signature(FUNCTIONS[name]).parameters
    with pytest.raises(sv.SurveyError, match="cannot honour this subset="):
        FUNCTIONS[name](subset="meals > 30")
