"""The growth benchmark keeps up with the package. Nothing here is timed."""

from dataclasses import replace

import pytest

from tests.benchmarks import functions


def test_every_function_has_a_growth_task_or_a_reason_for_none(monkeypatch):
    assert functions.left_out() == []
    dropped = ("`CoxEstimates.residuals`", "`svyolr`")
    monkeypatch.setattr(functions, "TASKS", [task for task in functions.TASKS if task.name not in dropped])
    assert functions.left_out() == ["CoxEstimates.residuals", "svyolr"]


def test_every_function_that_takes_by_is_run_by_domains(monkeypatch):
    assert functions.left_out_by_domain() == []
    whole = [replace(task, run=lambda design: None) if task.name == "`svyolr`" else task for task in functions.TASKS]
    monkeypatch.setattr(functions, "TASKS", whole)
    assert functions.left_out() == []
    assert functions.left_out_by_domain() == ["svyolr"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("kind", functions.DESIGNS)
def test_every_growth_task_still_runs(kind, tmp_path):
    sample = functions.Sample(400, kind, tmp_path, (2,))
    for task in functions.TASKS:
        if task.uses_design or kind == "clustered":
            found = task.perform(task.given(sample), domains=2)
            assert found is not None or list(tmp_path.glob("a.*")), task.name
