"""Seeded frames with every type of column, and random calls: each engine gives memory's frame, warnings and errors."""

import decimal
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pysvydesign as sv
from tests.engines.test_engines import load  # noqa: F401

ROWS = 160
CATEGORIES = ["level", "kind", "word", "flag", "maybe", "whole", "long", "numbered", "day", "moment", "zoned", "took"]
CATEGORIES += ["factor(small)", "I(x > 1)", "cut(y, c(0, 20, 50, Inf))", "interaction(flag, level)"]
NUMBERS = ["x", "y", "gappy", "small", "whole", "single", "money", "log(y)", "I(x * small - 1)", "pmax(gappy, 0)"]
CONDITIONS = [
    *(
        "x > 0.3",
        "gappy < 1 | flag",
        "!maybe",
        "is.na(word) | word != 'b'",
        "word == 'nobody' | y > 9",
        "whole %in% 1:3",
    ),
    *("level >= 'mid'", "kind %in% c('Yes', 'Rarely')", "numbered != 20", "small", "word", "log(x) > 0", "y < 0"),
    *("day != '2020-01-02'", "moment >= '2020-03-08 02:00'", "zoned < '2020-03-08 04:00'", "word > 1", "y > 'a'"),
]


def draw_frame(rng):
    def some(values, gaps=0.0):
        return (
            pd.Series(values)
            .iloc[rng.integers(len(values), size=ROWS)]
            .reset_index(drop=True)
            .mask(rng.random(ROWS) < gaps)
        )

    hours = pd.to_datetime(["2020-03-07 23:00", "2020-03-08 01:30", "2020-03-08 04:00"])
    stratum = rng.integers(3, size=ROWS)
    weights = rng.uniform(5, 30, ROWS) * (rng.random(ROWS) > 0.04)
    columns = {
        "stratum": stratum,
        "psu": rng.integers(6, size=ROWS),
        "size": 900.0 + stratum,
        "w": weights,
        "x": rng.normal(1, 1, ROWS),
        "y": np.ceil(rng.lognormal(3.3, 0.7, ROWS)),
        "gappy": some(rng.normal(size=ROWS), 0.2),
        "small": some(np.int8([0, 1, 2])),
        "whole": some(pd.array([1, 2, 3, 9]), 0.1),
        "long": some(pd.array([2**53 + 1, 2**53 + 2]), 0.1),
        "single": some(np.float32([0.1, 0.7, 5.5])),
        "money": some([decimal.Decimal("1.25"), decimal.Decimal("7.50")]),
        "flag": some([True, False]),
        "maybe": some(pd.array([True, False]), 0.15),
        "word": some(["b", "B", "é", "it's", ""], 0.1),
        "level": some(pd.Categorical(["low", "mid", "high"], ["low", "unused", "mid", "high"], ordered=True)),
        "kind": some(pd.Categorical(["Yes", "No"], ["Yes", "No"], ordered=True), 0.1),
        "numbered": some(pd.Categorical([5, 20, 100])),
        "day": some(pd.date_range("2020-01-01", periods=3).date, 0.1),
        "moment": some(hours, 0.1),
        "zoned": some(hours.tz_localize("America/New_York")),
        "took": some(pd.to_timedelta([1, 36], unit="h")),
    }
    return pd.DataFrame(columns | {f"rep{r}": weights * rng.uniform(0.2, 1.8, ROWS) for r in range(8)})


def draw_call(rng):
    """As source text, so that a failure shows what was called."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def category():
        return pick(*CATEGORIES)

    def number():
        return pick(*NUMBERS)

    zeros = pick("keep", "drop")
    design = pick(
        f"sv.SurveyDesign(data, ids='~psu', strata='~stratum', weights='~w', zero_weights={zeros!r})",
        f"sv.SurveyDesign(data, strata='~stratum', weights='~w', fpc='~size', zero_weights={zeros!r})",
        "sv.SurveyDesign(data, ids='~psu + small', weights='~w')",
        "sv.SurveyDesign(data, ids='~psu', strata='~stratum', weights='~w', lonely_psu='adjust', lonely_domain=True)",
        "sv.SurveyDesign.from_replicates(data, weights='~w', repweights='^rep', type='bootstrap')",
    )
    design = design.removesuffix(")") + f", inference={pick(None, 'robust')!r})"
    for _ in range(pick(0, 1, 1, 2)):
        design += pick(
            f".subset({pick(*CONDITIONS)!r})",
            f".subset({pick(*CONDITIONS)!r})",
            f".assign(y='y * 2 + small', stratum=1, flag={pick('maybe', 'x > 1', 'gappy > 0')!r})",
            f".assign(word={category()!r}, gappy={number()!r})",
            ".post_stratify('~level', {'low': 900, 'mid': 1200, 'high': 700})",
            ".post_stratify('~I(x > 2)', {True: 400, False: 2400}, min_size=40)",
            ".rake(['~level', '~small'], [{'low': 9, 'mid': 12, 'high': 7}, {0: 10, 1: 10, 2: 8}])",
        )
    by = pick("", f", by='~{category()}'", f", by='~{category()}'", f", by='~flag + {category()}'")
    return pick(
        f"sv.svymean('~{number()} + {category()}', {design}{by}, deff={pick(False, True, 'replace')!r})",
        f"sv.svytotal('~{number()} + {number()}', {design}{by}, deff=True, na_rm={pick(True, True, False)})",
        f"sv.svyratio('~{number()}', '~{pick('I(y + 1)', 'I(y + 1)', 'word')}', {design}{by}, deff='replace')",
        f"sv.svyciprop('~{pick('kind', 'maybe', 'I(x > 1)', 'small')}', {design}{by})",
        f"sv.svytable('~{category()} + {category()}', {design})",
        f"sv.svychisq('~kind + {category()}', {design})",
        f"sv.svyttest('{number()} ~ {pick('kind', 'flag', 'I(x > 1)', '0', 'level')}', {design})",
        f"sv.svycdf('~{number()}', {design}{by}, at=[0.5, 1, 2, 30])",
        f"sv.svyquantile('~{number()}', {design}, [0.5, 0.3]{by}, qrule={pick('math', 'school')!r})",
        f"sv.svyhist('~{pick('x', 'y', 'gappy')}', {design}{by}, bins={pick(None, 'fd', None, [-1, 1, 900])!r})",
        f"sv.svydensity('~y', {design}{by}, binned=True, log={pick(True, False)}, at=[20, 40])",
        f"sv.svypoverty('~y', {design}{by}, {pick('line=20', 'share=0.6', 'share=[0.5, 1]')})",
    )


def outcome(call, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sv.SurveyWarning)
        try:
            result = eval(call, {"sv": sv, "data": data})
            frame = result.to_frame()
        except sv.SurveyError as error:
            return str(error), None, None
    context = result._context if isinstance(result, sv.results.Hypothesis) else result.record.context
    # An engine says when it cannot know an order. The frames show whether sorting gave memory's.
    notes = [note for note in context.notes if not note.endswith(("are sorted.", "An Enum keeps one."))]
    notes += [f"{name}: {fact}" for name, fact in context.facts.items()]
    return frame, notes, [str(own.message) for own in caught]


def assert_agree(call, on_engine, expected):
    found = outcome(call, on_engine)
    assert found[1:] == expected[1:], (call, found[0] if found[1] is None else expected[0])
    if isinstance(expected[0], str):
        assert found[0] == expected[0], call
    else:
        frames = [without_unused_crossings(frame, call) for frame in (found[0], expected[0])]
        pd.testing.assert_frame_equal(*frames, rtol=1e-6, atol=1e-6, obj=call)


def without_unused_crossings(frame, call):
    """On an engine, an interaction's levels are all the combinations, and in memory those that some row has."""
    categorical = frame.select_dtypes("category") if "interaction(" in call else {}
    return frame.assign(**{name: frame[name].cat.remove_unused_categories() for name in categorical})


def on_three_engines(frame, folder):
    """Each with the same types, as far as it has them; and those that it lacks."""
    frame.to_parquet(folder / "rows.parquet", row_group_size=100)
    enums = {name: pl.Enum(frame[name].cat.categories.tolist()) for name in ("level", "kind")}
    lazy = pl.scan_parquet(folder / "rows.parquet").with_columns(
        pl.col(name).cast(pl.String).cast(own) for name, own in enums.items()
    )
    connection = duckdb.connect(config={"threads": 1})
    connection.execute("SET TimeZone = 'America/New_York'")
    relation = connection.from_df(frame)
    return [(folder / "rows.parquet", ()), (lazy, ("numbered",)), (relation, ("numbered",))], connection


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 13))])
def test_memory_duckdb_and_polars_agree(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame = draw_frame(rng)
    engines, _connection = on_three_engines(frame, tmp_path)
    answered = 0
    for _ in range(15):
        call = draw_call(rng)
        expected = outcome(call, frame)
        answered += not isinstance(expected[0], str)
        for data, lacking in engines:
            if not any(name in call for name in lacking):
                assert_agree(call, data, expected)
    assert answered >= 5


@pytest.mark.engines
@pytest.mark.parametrize("load", ["dask", "spark"], indirect=True)
def test_dask_and_spark_agree_on_a_sample(load, request):  # noqa: F811
    rng = np.random.default_rng(100)
    frame = draw_frame(rng)
    # Dask holds Python's dates and decimals as text. Spark has no categories, durations in Parquet or column zones.
    frame = frame.assign(day=pd.to_datetime(frame["day"]), money=frame["money"].astype(float))
    if request.node.callspec.params["load"] == "spark":
        frame = frame.astype({"level": object, "kind": object, "numbered": int})
        frame = frame.assign(took=1, zoned=frame["moment"], day=frame["day"].dt.date)
    data = load(frame)
    for _ in range(10):
        call = draw_call(rng)
        assert_agree(call, data, outcome(call, frame))
