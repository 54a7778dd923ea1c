"""What the arguments that many functions share may be. Each check of a choice reads its list from here."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

from pysvydesign.core.arrays import Bools, Numbers
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.terms import FormulaLike


class ColumnExpression(Protocol):
    """What those of `pd.col` and `pl.col` share. Neither class can be imported everywhere."""

    def __invert__(self) -> object: ...

    @property
    def str(self) -> object: ...


#: A table in memory or on an engine, or the path of Parquet files.
Data = TypeAliasType("Data", IntoFrame | str | os.PathLike[str])
#: A value for each row: a formula, an array or a Series.
ByRow = TypeAliasType("ByRow", FormulaLike | Numbers | Sequence[Hashable] | NDArray[Any] | IntoSeries)
#: What gives a value for each row of the data: a function of it, or an expression of `pd.col` or `pl.col`.
OfData = TypeAliasType("OfData", Callable[[pd.DataFrame], object] | ColumnExpression)
#: Which rows: an expression, or a truth value for each.
Condition = TypeAliasType("Condition", str | Symbol | Sequence[bool] | Bools | pd.Series | IntoSeries | OfData)
#: A frame of units, counts by category or interval, or the population's size.
PopulationLike = TypeAliasType("PopulationLike", Data | pd.Series | Mapping[Any, float] | float)
#: Counts or shares by label; a frame of categories and their counts; or numbers in the categories' order.
Totals = TypeAliasType("Totals", Mapping[Any, float] | IntoFrame | Numbers)
#: The least and the greatest allowed, as a pair or under "lower" and "upper".
Bounds: TypeAlias = Sequence[ByRow | None] | Mapping[str, ByRow | None]
Matrix = TypeAliasType("Matrix", Sequence[Sequence[float]] | NDArray[np.number[Any]] | pd.DataFrame)
Inference: TypeAlias = Literal["robust", "classical"]
LonelyRule: TypeAlias = Literal["fail", "remove", "certainty", "adjust", "average"]
PairwiseVariance: TypeAlias = Literal["HT", "YG"]
CalibrationFunction: TypeAlias = Literal["linear", "raking", "logit"]
#: The replicates that a file may come with.
StoredType: TypeAlias = Literal["BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "successive-difference", "ACS", "other"]
#: The replicates that can be made from strata and clusters.
MadeType: TypeAlias = Literal[
    "auto", "JK1", "JK2", "JKn", "BRR", "Fay", "successive-difference", "bootstrap", "subbootstrap", "mrbbootstrap"
]
ZeroWeights: TypeAlias = Literal["keep", "drop"]
NegativeWeights: TypeAlias = Literal["refuse", "keep"]
#: Approximate joint probabilities, for units drawn without replacement with unequal chances. "HR" is R's spelling.
Approximation: TypeAlias = Literal["brewer", "overton", "hartley-rao", "HR"]
JointProbabilities: TypeAlias = Approximation | Literal["poisson"] | Matrix
#: A regular expression, a list of columns, or a rows × replicates table or matrix.
ReplicateWeights = TypeAliasType("ReplicateWeights", FormulaLike | IntoFrame | Matrix)
Preset: TypeAlias = Literal[
    "acs",
    "acs-person",
    "acs-household",
    "cps-asec",
    "cps-asec-household",
    "ahs",
    "atus",
    "ce",
    "chis",
    "mcbs",
    "recs-2020",
    "scf",
    "sipp",
    "iccs",
    "icils",
    "talis",
    "pisa",
    "piaac",
    "timss",
    "pirls",
    "timss-2011",
    "pirls-2011",
]
