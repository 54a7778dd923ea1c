"""The one decorator of the public functions."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, Protocol, TypeVar, cast

from pysvydesign.calls.measuring import with_df
from pysvydesign.core.errors import check_number
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.core.signatures import spelling_out_options
from pysvydesign.design.survey_design import Keep, SurveyDesign, run_on
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.testing import replaced_df

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Decorator(Protocol):
    def __call__(self, function: Callable[_Arguments, _Result], /) -> Callable[_Arguments, _Result]: ...


def public(on_engines: Keep | None = None) -> _Decorator:
    """Lets a function be called as R's is, and deals with the arguments that mean the same in every function.

    The function lists these in its signature, and never reads them:

    - `subset=` narrows its `design`.
    - `level=`, and `df=` beside it, set the limits that its result shows.

    `on_engines` is what an engine's pass must keep of the rows for the function to give its usual answer.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        signature = inspect.signature(function)
        parameters = signature.parameters
        defaults = {name: given.default for name, given in parameters.items() if given.default is not given.empty}
        shows_limits = "design" in parameters and "level" in parameters

        @functools.wraps(function)
        def call(*args: Any, **arguments: Any) -> Any:
            if args:  # some have no names, and go to the function's *args
                bound = signature.bind(*args, **arguments)
                design = bound.arguments.get("design")
                if isinstance(design, SurveyDesign) and arguments.get("subset") is not None:
                    bound.arguments["design"] = design.subset(bound.arguments.pop("subset"))
                return function(*bound.args, **bound.kwargs)
            level = arguments.pop("level", None) if shows_limits else None
            df = arguments.pop("df", None) if shows_limits else None
            design = arguments.get("design")
            if isinstance(design, SurveyDesign):
                if "subset" in parameters and (condition := arguments.pop("subset", None)) is not None:
                    design = design.subset(condition)
                result = run_on(design, function, on_engines, defaults | arguments)
            else:
                result = function(**arguments)
            return _showing(result, level, df)

        return takes_r_arguments(spelling_out_options(call))

    return cast(_Decorator, decorate)


def _showing(result: _Result, level: float | None, df: float | None) -> _Result:
    if isinstance(result, Estimates) and level is not None:
        result.record = replace(result.record, level=check_number("level", level, above=0, below=1))
    if isinstance(result, Estimates) and df is not None:
        record = result.record
        row_df = None if record.row_df is None else replaced_df(record.row_df, df)
        result.record = replace(record, context=with_df(record.context, df), row_df=row_df)
    return result
