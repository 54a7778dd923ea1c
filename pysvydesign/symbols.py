"""Any name imports as a symbol, which makes ``~log(y) + api.stu + I(y**2)`` valid Python."""

from pysvydesign.formula.symbol import Symbol as _Symbol


def __getattr__(name: str) -> _Symbol:
    if name.startswith("__"):
        raise AttributeError(name)
    return _Symbol(name)
