"""`join_files`."""

from collections.abc import Sequence

import pandas as pd

from pysvydesign.errors import SurveyError, listing
from pysvydesign.io.codes import choose_columns


def join_files(first: pd.DataFrame, *others: pd.DataFrame, on: str | Sequence[str]) -> pd.DataFrame:
    """Add other files' columns to each row of the first, keeping the variable labels that `pandas.merge` drops.

    Parameters
    ----------
    first
        The file of respondents. Every row stays, as the design needs.
    *others
        Files in which a key occurs at most once.
    on
        The key's column or columns.

    Returns
    -------
    pandas.DataFrame
        The rows of `first`, in their order.

    References
    ----------
    This is SQL's left outer join, and R's `merge(all.x = TRUE)`.

    Examples
    --------
    >>> import pandas as pd
    >>> from pysvydesign import join_files
    >>> join_files(pd.DataFrame({"id": [1, 2]}), pd.DataFrame({"id": [2], "bmi": [22.5]}), on="id")["bmi"].tolist()
    [nan, 22.5]
    """
    keys = [on] if isinstance(on, str) else list(on)
    joined = first.copy(deep=False)
    for number, other in enumerate(others, 2):
        for frame in (joined, other):
            choose_columns(list(frame.columns), keys)
        if other.duplicated(keys).any() or other[keys].isna().any(axis=None):
            raise SurveyError(
                f"File {number} has repeated or missing values of {listing(keys)}. Put the file of respondents first."
            )
        if both := [name for name in other.columns if name in joined.columns and name not in keys]:
            raise SurveyError(f"{listing(both)} is in more than one file. Leave it out of one with columns=.")
        if mixed := [key for key in keys if _is_text(joined[key]) != _is_text(other[key])]:
            raise SurveyError(f"{listing(mixed)} is text in one file and a number in another. Read both with dtype=.")
        joined = joined.merge(other, on=keys, how="left")
    joined.attrs["variable_labels"] = {
        name: label for frame in (*others, first) for name, label in frame.attrs.get("variable_labels", {}).items()
    }
    return joined


def _is_text(key: pd.Series) -> bool:
    values = key.cat.categories if isinstance(key.dtype, pd.CategoricalDtype) else key
    return bool(pd.api.types.infer_dtype(values) == "string")
