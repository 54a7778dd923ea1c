"""The design's constructors under R's names and keywords."""

from typing import Any

from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.formula.terms import FormulaLike


def svydesign(ids: FormulaLike | None = None, *, data: Any, nest: bool = True, **options: Any) -> SurveyDesign:
    """`SurveyDesign` with R's keywords. `nest` changes nothing: PSU labels are always read within strata.

    `id=` is accepted for `ids=`, and `pps=` for `joint_probs=`.
    """
    ids = options.pop("id", ids)
    if (pps := options.pop("pps", False)) is not False:
        options["joint_probs"] = pps
    return SurveyDesign(data, ids=ids, **options)


def svrepdesign(*, data: Any, **options: Any) -> SurveyDesign:
    """`SurveyDesign.from_replicates` with R's keywords. `degf=` is accepted for `df=`."""
    if "degf" in options:
        options["df"] = options.pop("degf")
    return SurveyDesign.from_replicates(data, **options)
