"""The result of `svyindicators`: several results' estimates as one, each with the limits of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, divide, offsets_of
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.core.summary import Summary
from pysvydesign.distribution.coarsening import TopCodeNote
from pysvydesign.distribution.quantile_results import QuantileEstimates
from pysvydesign.estimates.cautions import Cautions
from pysvydesign.estimates.covariances import Mapped, with_errors
from pysvydesign.estimates.derived import derive, difference_gradients, pooled_estimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.printing import tidy_table
from pysvydesign.estimates.record import Record
from pysvydesign.estimates.side_by_side import JoinedReach, attributed, joined_excess, joined_influence
from pysvydesign.formula.labels import label_text
from pysvydesign.report import Format, Table
from pysvydesign.report.exportable import Thresholds
from pysvydesign.variance.contract import Covariance, Rows, Scope, Statistic, Total
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.intervals import Shape
from pysvydesign.variance.replicated import DeviationCovariance, ReplicatedDesign
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOTAL = "Total"
_STATUSES = ("present", "review", "suppress")


@dataclass(frozen=True)
class Part:
    """One measure in one breakdown, as its single call gives it."""

    result: Estimates
    #: Each estimate's breakdown, group, wave if there are waves, and measure.
    labels: pd.DataFrame
    title: str
    #: What the footnotes say of the measure.
    definitions: tuple[str, ...]
    #: Whether it is printed as a percentage.
    is_percent: bool


class _Later:
    """An array that waits to be asked for. A pickle has the numbers, or the refusal, and not the rows behind them."""

    def __init__(self, compute: Callable[[], Floats]) -> None:
        self._compute = compute

    @cached_property
    def _found(self) -> Floats | SurveyError:
        try:
            return self._compute()
        except SurveyError as error:
            return error

    def __call__(self) -> Floats:
        if isinstance(self._found, SurveyError):
            raise SurveyError(str(self._found))
        return self._found.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {"_found": self._found}


@dataclass(frozen=True)
class _Joined:
    """The table's rows run by breakdown, group, wave and measure."""

    parts: Sequence[Part]

    @cached_property
    def records(self) -> list[Record]:
        return [part.result.record for part in self.parts]

    @cached_property
    def order(self) -> Ints:
        """Of the table's rows, among those of the parts laid end to end."""
        breakdown = pd.factorize(pd.concat([part.labels["breakdown"] for part in self.parts]))[0]
        return np.lexsort((np.concatenate([np.arange(len(part.labels)) for part in self.parts]), breakdown))

    @cached_property
    def places(self) -> list[Ints]:
        """Each part's rows of the table."""
        return np.split(np.argsort(self.order), offsets_of(np.array([len(part.labels) for part in self.parts]))[1:-1])

    def __iter__(self) -> Iterator[tuple[Part, Ints]]:
        return zip(self.parts, self.places, strict=True)

    def arrange(self, by_part: Sequence[Any]) -> Any:
        whole = [np.broadcast_to(values, len(places)) for values, places in zip(by_part, self.places, strict=True)]
        return np.concatenate(whole)[self.order]

    def covariance(self) -> Floats:
        """The correlations of all the estimates under the design, with each one's own standard error."""
        sample = self.records[0].context.sample
        assert sample is not None
        if isinstance(sample.design, ReplicatedDesign):
            deviations = np.hstack([_deviations(part.result) for part in self.parts])
            joint: Floats = deviations.T @ deviations
        elif sample.design.merged is not None:
            raise SurveyError(
                "Without replicates, an engine gives no covariance between measures or breakdowns. Use change() for "
                "the waves, or estimate on design.collect()."
            )
        else:
            totals = [_total(_influence(record).under(sample.design)) for record in self.records]
            joint = sample.design.within(Rows()).covariance(*totals)
        se = self.arrange([np.nan_to_num(record.se) for record in self.records])
        return with_errors(joint[np.ix_(self.order, self.order)], se)

    def said(self, remarks: Callable[[Context], Sequence[str]]) -> list[str]:
        """Each remark once, with its measures unless that is all of them, and its breakdowns unless the total's too."""
        by_measure: dict[str, list[str]] = {part.title: [] for part in self.parts}
        breakdowns: dict[str, list[str]] = {}
        named_codes: dict[str, set[float]] = {title: set() for title in by_measure}
        for part in self.parts:
            context = part.result.record.context
            for text in remarks(context):
                if isinstance(text, TopCodeNote):
                    if text.codes <= named_codes[part.title]:
                        continue
                    named_codes[part.title] |= text.codes
                by_measure[part.title].append(text)
                breakdowns.setdefault(text, []).append(context.label(part.labels["breakdown"].iloc[0]))
        placed = {
            text: text if TOTAL in names else f"By {' and by '.join(dict.fromkeys(names))}: {text}"
            for text, names in breakdowns.items()
        }
        return attributed(list(by_measure), [[placed[text] for text in texts] for texts in by_measure.values()])

    def context(self, df: Floats, n: Ints) -> Context:
        first = self.records[0].context
        facts = {
            name: fact for name, fact in first.facts.items() if name in ("Subset", "Weights", "Variance", "Pooled")
        }
        facts["Intervals"] = "robust" if all(record.context.robust for record in self.records) else "classical"
        definitions = dict.fromkeys(text for part in self.parts for text in part.definitions)
        return replace(
            first,
            domains={},
            df=df.min(keepdims=True),
            n=n.max(keepdims=True),
            facts=facts,
            notes=(*definitions, *self.said(lambda context: (*context.notes, *context.doubts))),
            doubts=[],
            cautions=Cautions((partial(self.said, lambda context: context.cautions()),)),
            gaps_explained=True,
            footprint=None,
            design_df=None,
            levels={**first.levels, "group": None},
        )

    def record(self, title: str, covariance: Covariance) -> Record:
        records = self.records
        labels = pd.concat([part.labels for part in self.parts], ignore_index=True).iloc[self.order]
        zeros = np.zeros(len(labels), dtype=np.intp)
        number = self.arrange(range(len(records)))
        by_part = Layout([part.title for part in self.parts], zeros, number, order=self.order)
        keys = {name: pd.Index(labels[name]) for name in labels.columns}
        df = self.arrange([record.df for record in records])
        n = self.arrange([record.n for record in records])
        return Record(
            title=title,
            context=self.context(df, n),
            layout=Layout(records[0].layout.variables, zeros, zeros, keys=keys),
            estimate=self.arrange([record.estimate for record in records]),
            se=self.arrange([record.se for record in records]),
            covariance=covariance,
            scale=self.arrange([record.scales for record in records]),
            shape=Shape(skewness=self.arrange([record.shape.skewness for record in records])),
            wider_error=self.arrange([record.error for record in records]),
            excess=_Later(partial(joined_excess, records, by_part)),
            row_df=df,
            row_n=n,
            row_reach=JoinedReach(records, by_part),
            influence=joined_influence(records, by_part),
        )


def _influence(record: Record) -> RowInfluence:
    if record.influence is None:
        raise SurveyError(
            f"This method's {record.title.lower()} has no influence values, so the table has no joint covariance. "
            "Use change() for the waves, or leave out aux=."
        )
    return record.influence


def _total(values: Floats) -> Total:
    return Total(Tally.of_columns(list(values.T)))


def _deviations(result: Estimates) -> Floats:
    """The (replicates, estimates) deviations behind its covariance, each column up to a positive factor."""
    if isinstance(result, QuantileEstimates):  # a quantile falls as the share below it rises
        (quantiles,) = result._parts.by_variable
        return -_replicated(quantiles.scope, quantiles.statistic())
    if result.record.replicates is not None:
        return result.record.replicates.deviations
    influence = _influence(result.record)
    return _replicated(influence.design.within(Rows()), _total(influence.under(influence.design)))


def _replicated(scope: Scope, statistic: Statistic) -> Floats:
    covariance = scope.measure(statistic).covariance
    assert isinstance(covariance, DeviationCovariance)
    return covariance.deviations


class IndicatorEstimates(Estimates):
    """Measures by breakdowns and waves. Each row has the numbers of its measure's own function."""

    def __init__(
        self,
        parts: Sequence[Part],
        title: str = "Indicators",
        covariance: Covariance | None = None,
        design_effects: Callable[[], Sequence[Floats]] | None = None,
        has_waves: bool = False,
        shows_deff: bool = False,
    ) -> None:
        """`design_effects` gives those of each part."""
        self._parts = joined = _Joined(parts)
        self._has_waves = has_waves
        self._shows_deff = shows_deff
        self._design_effects = design_effects and _Later(lambda: joined.arrange(design_effects()))
        super().__init__(joined.record(title, covariance or _Later(joined.covariance)))

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        by_part = zip(*(result._parts.parts for result in results), strict=True)
        parts = [replace(each[0], result=pooled_estimates([part.result for part in each])) for each in by_part]
        return IndicatorEstimates(parts, record.title, record.covariance, has_waves=self._has_waves)

    def _of_one_measure(self) -> Record:
        parts = self._parts.parts
        if len(parts) > 2 or parts[0].title != parts[-1].title:
            raise SurveyError('This needs one measure in one breakdown, as in measures="poverty", by="~area".')
        return parts[-1].result.record

    def _checked_limits(self, level: float | None, df: float | None = None) -> tuple[Floats, Floats]:
        limits = [part.result._checked_limits(self._level(level), df) for part, _ in self._parts]
        lower, upper = (self._parts.arrange(side) for side in zip(*limits, strict=True))
        return lower, upper

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        null, df = (np.broadcast_to(given, len(self)) for given in (null, df))
        return self._parts.arrange([part.result._t_statistic(null[rows], df[rows]) for part, rows in self._parts])

    def _verdicts(self, cv: Thresholds, rows: Ints | slice = slice(None)) -> dict[str, Any]:
        each = [part.result._verdicts(cv) for part, _ in self._parts]
        return {name: self._parts.arrange([verdicts[name] for verdicts in each])[rows] for name in each[0]}

    @property
    def deff(self) -> pd.Series:
        """Each variance over that from simple random samples of the groups."""
        if self._design_effects is None:
            raise AttributeError("Changes and pooled tables have no design effects.")
        return self._series(self._design_effects(), "deff")

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """One tidy row for each estimate. It ends with the `cv`, any `deff` and the reliability `flag`."""
        verdicts = self._verdicts(None)
        frame = super().to_frame(level).assign(cv=verdicts["cv"])
        if self._shows_deff:
            frame["deff"] = self.deff.to_numpy()
        return frame.assign(flag=verdicts["flag"].tolist())

    def change(self) -> "IndicatorEstimates":
        """Each wave less the one before it, with errors that count any PSUs that the two share."""
        return self._changes()[0]

    def _changes(self) -> tuple["IndicatorEstimates", Ints]:
        """With the (changes, 2) rows that each compares."""
        if not self._has_waves:
            raise SurveyError("A change needs two or more waves. Pass across= to svyindicators.")
        total = self._parts.parts[0].labels
        wave = str(total.columns[2])
        waves = pd.Index(total[wave])
        parts = []
        pairs = []
        for part, places in self._parts:
            record = part.result.record
            position = pd.Series(waves.get_indexer(pd.Index(part.labels[wave])))
            group = pd.factorize(part.labels["group"])[0]
            later = np.flatnonzero((position.diff() == 1) & (np.diff(group, prepend=-1) == 0))
            if not len(later):  # as for a breakdown that only one wave has
                continue
            rows = np.column_stack([later - 1, later])
            labels = part.labels.iloc[later].reset_index(drop=True)
            labels[wave] = [f"{label_text(waves[k - 1])} to {label_text(waves[k])}" for k in position[later]]
            layout = Layout.of_outputs(1, record.layout.variables, np.zeros(len(later), dtype=np.intp))
            estimate = np.diff(record.estimate[rows]).ravel()
            changed = derive(record, record.title, layout, {}, estimate, difference_gradients(rows, len(places)))
            parts.append(replace(part, result=Estimates(changed), labels=labels))
            pairs.append(places[rows])
        compared = np.concatenate(pairs)[_Joined(parts).order]
        gradients = difference_gradients(compared, len(self))
        covariance = _Later(lambda: Mapped(gradients, np.nan_to_num(self.record.vcov()))())
        return IndicatorEstimates(parts, "Change in indicators", covariance), compared

    def _with_changes(self, form: Format) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A change is as reliable as the worse of its waves, so that it cannot give away one that is suppressed."""
        frame = self.to_frame(form.level)
        verdicts = self._verdicts(form.cv)
        verdicts = {name: verdicts[name] for name in ("status", "flag", "cv")}
        frame["flag"] = verdicts["flag"]
        if "deff" in (form.show or ()) and self._design_effects is not None:
            frame["deff"] = self._design_effects()
        if not self._has_waves:
            return frame, verdicts
        changes, compared = self._changes()
        added = changes.to_frame(form.level).assign(cv=np.nan, flag="")
        wave = frame.columns[2]
        word = form.names({"change": "Change"}).get("change", "change")
        added[wave] = f"{word}, " + added[wave]
        worse = pd.Index(_STATUSES).get_indexer(pd.Index(verdicts["status"]))[compared].max(axis=1)
        more = {"status": np.array(_STATUSES)[worse], "flag": added["flag"], "cv": added["cv"]}
        frame = pd.concat([frame.astype({wave: object}), added], ignore_index=True)
        return frame, {name: np.concatenate([values, more[name]]) for name, values in verdicts.items()}

    @staticmethod
    def _usual_layout(frame: pd.DataFrame, form: Format) -> Format:
        """Waves go across if there are any, and else measures, unless nothing would be left to go down."""
        groups = ["breakdown", "group"] if frame["breakdown"].nunique() > 1 else []
        if frame.columns[2] != "measure":
            measures = ["measure"] if frame["measure"].nunique() > 1 else []
            return replace(form, rows=measures + groups, columns=frame.columns[2])
        return replace(form, rows=groups, columns="measure") if groups else replace(form, rows="measure")

    def _formatted(self, form: Format) -> Table:
        frame, verdicts = self._with_changes(form)
        titles = {}
        for part in self._parts.parts:
            measure = part.labels["measure"].iloc[0]
            in_percent = part.is_percent and form.percent is not False
            if in_percent and measure not in titles:
                frame.loc[frame["measure"] == measure, "estimate":"upper"] *= 100
            titles[measure] = part.title + ", %" * in_percent
        words = form.names({**self.record.context.labels, **titles})
        is_usual = form.rows is None and form.columns is None
        if is_usual:
            frame["group"] = frame["group"].astype(object).mask(frame["breakdown"] == TOTAL, "")
            if frame["breakdown"].nunique() == 1:
                frame["breakdown"] = ""
        for name in ("measure", "breakdown"):
            frame[name] = [words.get(label, label) for label in frame[name]]
        if is_usual:
            form = replace(self._usual_layout(frame, form), show=form.show or ["estimate", "se"])
        record = self.record
        if self._has_waves and form.percent is not False and any(part.is_percent for part in self._parts.parts):
            record = replace(record, context=record.context.noting("A change in a percentage is in percentage points."))
        return tidy_table(frame, record, verdicts, replace(form, percent=None), self._level(form.level))

    def summary(self, level: float | None = None) -> Summary:
        """The table as it is printed."""
        return self.formatted(level=level).summary()

    @styled("x")
    def plot(self, ax: "Axes | None" = None, *, measure: str | None = None, level: float | None = None) -> "Axes":
        """One measure, by default the first, in every group and wave, with its intervals. Returns the Axes."""
        from pysvydesign.estimates import plots

        context = self.record.context
        parts = {part.labels["measure"].iloc[0]: part for part in self._parts.parts}
        measure = next(iter(parts)) if measure is None else measure
        check_choice("measure", measure, parts)
        frame = super().to_frame(level)
        frame = frame[frame["measure"] == measure]
        scale = 100 if parts[measure].is_percent else 1
        names = [
            TOTAL if breakdown == TOTAL else f"{context.label(breakdown)}: {label_text(group)}"
            for breakdown, group in zip(frame["breakdown"], frame["group"], strict=True)
        ]
        place, groups = pd.factorize(pd.Series(names))
        wave, waves = pd.factorize(frame.iloc[:, 2])
        ax = plots.new_axes(ax, height=min(max(1.2 + (0.15 + 0.1 * len(waves)) * len(groups), 2.4), 9))
        entries = []
        for number, label in enumerate(waves):
            shown = scale * frame.loc[wave == number, ["estimate", "lower", "upper"]]
            heights = place[wave == number] + 0.6 * divide(number - (len(waves) - 1) / 2, len(waves))
            (points,) = ax.plot(shown["estimate"], heights, "osD^v"[number % 5], markersize=4, zorder=3)
            ax.hlines(heights, shown["lower"], shown["upper"], color=points.get_color())
            entries.append((points, label))
        plots.name_ticks(ax, "y", np.arange(len(groups)), list(groups))
        ax.set_ylim(len(groups) - 0.5, -0.5)
        ax.grid(axis="x", color="0.92")
        plots.legend(ax, entries, context.label(frame.columns[2]))
        what = parts[measure].title + ", %" * parts[measure].is_percent
        if (self.record.scales == "signed").all():
            ax.axvline(0, color="0.5", linewidth=0.8)
            when = f", {waves[0]}" * (len(waves) == 1)
            what = f"{parts[measure].title}: change{when}" + ", percentage points" * parts[measure].is_percent
        return plots.finish(ax, what, "", f"{100 * self._level(level):g}% confidence intervals")
