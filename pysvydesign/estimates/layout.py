"""Which domain, variable and point each row of a result belongs to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, compress, stable_order
from pysvydesign.core.errors import Notes, SurveyError, listing
from pysvydesign.estimates.cautions import Cautions, Check
from pysvydesign.formula.labels import in_order, label_text
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import Design, Rows, Scope
from pysvydesign.variance.influence import Unsaved
from pysvydesign.variance.replicated import ReplicatedScope

MOST_COVARIANCES = 10_000
#: The numbers that every result's frame has, after its labels.
TIDY_COLUMNS = ("estimate", "se", "lower", "upper", "df", "n")


@dataclass(frozen=True)
class Footprint:
    """Which rows and PSUs each domain used, kept without the weights so that a result stays light."""

    rows: Rows
    #: None where replicates came with the data, and hide the PSUs.
    clusters: Clusters | None
    #: Each domain's design degrees of freedom and respondents.
    df: Floats
    respondents: Ints
    most_df: float
    #: Each domain's estimated population.
    weight_sums: Floats

    @classmethod
    def of(cls, scope: Scope) -> "Footprint | None":
        """None where the domains have no rows of their own to join: there is one, or all borrow from all."""
        if scope.domain is None or scope.rows.borrowing:
            return None
        most_df = scope.replication.df if isinstance(scope, ReplicatedScope) else np.inf
        return cls(scope.rows, scope.design.clusters, scope.df, scope.respondents, most_df, scope.weight_sums)

    @cached_property
    def _members(self) -> list[Ints]:
        """For each domain, one row of the design from each of its PSUs."""
        assert self.rows.domain is not None and self.clusters is not None
        psus = len(self.clusters.stratum)
        part, keys = compress(self.rows.domain * psus + self.rows.take(self.clusters.psu), self.rows.count * psus)
        examples = np.empty(len(keys), dtype=np.intp)
        examples[part] = np.arange(len(part)) if self.rows.index is None else self.rows.index
        return np.split(examples, np.searchsorted(keys, psus * np.arange(1, self.rows.count)))

    def joint_df(self, domains: Ints) -> float:
        """The degrees of freedom that some domains would have as one."""
        if np.isinf(self.df[domains]).any():
            return np.inf
        if self.clusters is None:
            return min(self.respondents[domains].sum() - 1.0, self.most_df)
        index = np.concatenate([self._members[domain] for domain in domains])
        return min(float(self.clusters.reach(Rows(index))[0][0]), self.most_df)


@dataclass(frozen=True, eq=False)
class Sampled(Unsaved):
    """The design that the user passed, without its data: the labels of its rows, and its weights and variance."""

    index: pd.Index
    design: Design


@dataclass(frozen=True)
class Context:
    """What all of an analysis's results have in common."""

    domains: dict[str, pd.Index]  # each `by` variable's label in each domain
    df: Floats
    n: Ints
    facts: dict[str, str]
    notes: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    #: The scope's own list, which grows while variances are computed.
    doubts: list[str] = field(default_factory=list)
    #: Whether the notes already give the reason for every NaN, as for domains that may have no sample.
    gaps_explained: bool = False
    #: The rows that each domain used, for the degrees of freedom of several together.
    footprint: Footprint | None = None
    #: Whether limits and tests are those of inference="robust".
    robust: bool = False
    #: Whether the survey's rule for imputations takes the sampling variance from the first alone.
    variance_from_first: bool = False
    #: Whether the result will stand beside other variables', and so keeps what its covariance with them needs.
    is_part: bool = False
    #: Whether the analysis has been pooled over imputations.
    is_pooled: bool = False
    #: Whether limits rest on a root mean squared error, which counts the bias of borrowing from other domains.
    counts_bias: bool = False
    #: The design's strata, PSUs and so on in one line, for a table's footnote.
    design: str = ""
    cautions: Cautions = field(default_factory=Cautions)
    #: The names of a model's intercepts and thresholds, which are no effects.
    constants: frozenset[str] = frozenset()
    #: A total grows with its domain, and a few rows understate a spread. Anything else counts as a mean.
    estimand: Literal["mean", "total", "spread"] = "mean"
    sample: Sampled | None = None
    #: Where `df` are the effective degrees of freedom: the design's own.
    design_df: Floats | None = None
    #: For frames: the variables whose categories have an order of their own. None is the order of the rows.
    levels: Mapping[str, pd.CategoricalDtype | None] = field(default_factory=dict)

    @property
    def remarks(self) -> tuple[str, ...]:
        """Every note, doubt and caution."""
        return (*self.notes, *self.doubts, *self.cautions())

    def cautioning(self, check: Check, advice: str = "") -> "Context":
        return replace(self, cautions=self.cautions.adding(check, self.describe_some, advice))

    def label(self, name: str) -> str:
        return self.labels.get(name) or name

    def describe(self, domain: int) -> str:
        return (
            ", ".join(f"{name}={label_text(labels[domain])}" for name, labels in self.domains.items()) or "the sample"
        )

    def describe_some(self, domains: Ints) -> str:
        return listing([self.describe(domain) for domain in domains[:5]] + [""] * (len(domains) - 5))

    def stating(self, facts: Mapping[str, str]) -> "Context":
        return replace(self, facts={**self.facts, **facts})

    def noting(self, *notes: str) -> "Context":
        return replace(self, notes=(*self.notes, *notes))

    def doubting(self, message: str, domains: Ints | None = None) -> "Context":
        """Raises a doubt about the whole result; or about some domains, if any, whose names fill the message's {}."""
        if domains is not None:
            if not len(domains):
                return self
            message = message.format(self.describe_some(domains))
        notes = Notes(self.notes)
        notes.doubt(message)
        return replace(self, notes=tuple(notes))

    def doubting_thin_domains(self) -> "Context":
        if self.n.min() > 0 and self.df.min() > 0:
            return self
        empty = self.doubting("No row has a value in {}: its estimates are NaN.", np.flatnonzero(self.n == 0))
        return empty.doubting(
            "No degrees of freedom in {}: it lies within one PSU in each stratum, or is a single row. Its limits "
            "are NaN, and its standard errors are not to be trusted. Merge it with another domain.",
            np.flatnonzero((self.df <= 0) & (self.n > 0)),
        )

    def in_order(self, labels: dict[str, pd.Index]) -> dict[str, pd.Index]:
        """Some variables' labels, made to sort as their levels do."""
        return {
            name: pd.Index(in_order(column, self.levels[name]), copy=False) if name in self.levels else column
            for name, column in labels.items()
        }

    def with_ordered_domains(self) -> "Context":
        has_levels = any(name in self.levels for name in self.domains)
        return replace(self, domains=self.in_order(self.domains)) if has_levels else self

    def by_columns(self, domain: Ints, beside: Collection[str] = ()) -> dict[str, Any]:
        """The labels of some domains, for a frame that also has the columns `beside`."""
        return apart_from(beside, {name: labels.take(domain).array for name, labels in self.domains.items()})


def combination_codes(frame: pd.DataFrame, columns: Sequence[str]) -> Ints:
    """Numbers the combinations of some columns in the order in which they first occur."""
    if not columns:
        return np.zeros(len(frame), dtype=np.intp)
    return frame.groupby(list(columns), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def apart_from(taken: Collection[str], labels: dict[str, Any]) -> dict[str, Any]:
    """A user's variable that has the name of another column gets a suffix."""
    renamed = {}
    for name, column in labels.items():
        free = name
        while free in taken or (free != name and free in labels):
            free += "_by"
        renamed[free] = column
    return renamed


@dataclass(frozen=True)
class Layout:
    variables: list[str]
    domain: Ints
    variable: Ints
    point_name: str | None = None
    points: Any = None
    #: Each row's position when rows run by variable first; None if that is the same order.
    order: Ints | None = None
    #: More labels of each row, within its domain: a table's categories, or the rows that a model predicts.
    keys: dict[str, pd.Index] = field(default_factory=dict)

    @classmethod
    def of_outputs(cls, domains: int, variables: list[str], variable: Ints, categories: Any = None) -> "Layout":
        """The same outputs in every domain."""
        points = None if categories is None else np.tile(categories, domains)
        domain = np.repeat(np.arange(domains), len(variable))
        return cls(variables, domain, np.tile(variable, domains), None if points is None else "category", points)

    @classmethod
    def of_names(cls, names: list[str], domains: int = 1) -> "Layout":
        """One estimate for each name in every domain."""
        return cls.of_outputs(domains, names, np.arange(len(names)))

    @classmethod
    def of_curves(cls, variables: list[str], name: str, sizes: Sequence[Ints], points: Sequence[Floats]) -> "Layout":
        """For each variable: how many points each domain has, and those points, domain after domain."""
        domain = joined([np.repeat(np.arange(len(counts)), counts) for counts in sizes])
        variable = np.repeat(np.arange(len(variables)), [len(grid) for grid in points])
        if len(variables) == 1:
            return cls(variables, domain, variable, name, points[0])
        order = stable_order(domain, len(sizes[0]))
        return cls(variables, domain[order], variable[order], name, joined(points)[order], order)

    @classmethod
    def of_grids(cls, variables: list[str], name: str, domains: int, grids: Sequence[Floats]) -> "Layout":
        sizes = [np.full(domains, len(grid)) for grid in grids]
        return cls.of_curves(variables, name, sizes, [np.tile(grid, domains) for grid in grids])

    def take(self, rows: Ints) -> "Layout":
        points = None if self.points is None else self.points[rows]
        keys = {name: labels[rows] for name, labels in self.keys.items()}
        return Layout(self.variables, self.domain[rows], self.variable[rows], self.point_name, points, keys=keys)

    def arrange(self, by_variable: Sequence[Any]) -> Any:
        flat = joined([np.ravel(values) for values in by_variable])
        return flat if self.order is None else flat[self.order]

    def curves(self) -> list[tuple[int, int, slice]]:
        """The domain, the variable and the rows of each run of points."""
        starts = np.flatnonzero(np.append(True, (np.diff(self.domain) != 0) | (np.diff(self.variable) != 0)))
        stops = np.append(starts[1:], len(self.domain))
        return [(int(self.domain[a]), int(self.variable[a]), slice(a, b)) for a, b in zip(starts, stops, strict=True)]

    def groups(self, context: Context, beside: Collection[str] = ()) -> dict[str, Any]:
        """The columns that say whom each row is about, for a frame that also has the columns `beside`."""
        taken = {"variable", *TIDY_COLUMNS, *beside}
        if self.point_name:
            taken.add(self.point_name)
        keys = apart_from(taken, {name: labels.array.copy() for name, labels in self.keys.items()})
        return context.by_columns(self.domain, taken | keys.keys()) | keys

    def columns(self, context: Context, beside: Collection[str] = ()) -> dict[str, Any]:
        """All the labels of each row."""
        columns = self.groups(context, beside)
        columns["variable"] = pd.Index(self.variables).take(self.variable).array
        if self.point_name:
            columns[self.point_name] = self.points.copy()
        return columns


def literal_text(text: str) -> str:
    """Text that `Context.doubting` must not read as its own {}."""
    return text.replace("{", "{{").replace("}", "}}")


def joined(arrays: Sequence[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@dataclass(frozen=True)
class Points:
    """Points as the user listed them, and as estimators want them: rising and distinct."""

    given: Floats
    rising: Floats
    position: Ints  # of each given point among the rising ones

    @classmethod
    def read(cls, values: Any, argument: str) -> "Points":
        try:
            given = np.array(values, ndmin=1)
            if given.dtype.kind not in "fiuO" or given.ndim != 1:
                raise TypeError(values)
            given = given.astype(float)
        except (TypeError, ValueError) as error:
            raise SurveyError(f"{argument} must be a number or a flat list of numbers.") from error
        if not len(given) or np.isnan(given).any():
            raise SurveyError(f"{argument} must hold at least one number, and none that is missing.")
        if (given[1:] > given[:-1]).all():
            return cls(given, given, np.arange(len(given)))
        return cls(given, *np.unique(given, return_inverse=True))

    def positions(self, domains: int) -> Ints:
        """Of every domain's given points, in a flat (domains, rising) array."""
        return (np.arange(domains)[:, None] * len(self.rising) + self.position).ravel()
