"""A file that pandas parses is read, doubted and refused just as it is row by row."""

import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest

from pysvydesign import SurveyError, read_survey
from pysvydesign.io import regular

COLUMNS = [
    lambda rng: str(rng.randrange(-5, 2000)),
    lambda rng: repr(rng.gauss(0, 1) * 10 ** rng.randrange(-8, 9)),
    lambda rng: f"{rng.uniform(1, 99):.3f}",
    lambda rng: f'"{rng.uniform(1, 99):.{rng.choice([2, 3])}f}"'.replace(".", ","),
    lambda rng: rng.choice(["1", "2", "", "NA", ".", "99"]),
    lambda rng: rng.choice(["US", "DE", "NA"]),
    lambda rng: rng.choice(["yes", '"no, never"', "née", '"say ""no"""', "", '"two\nlines"']),
    lambda rng: f"name {rng.random()}",
    lambda rng: rng.choice(["TRUE", "false", ""]),
    lambda rng: f"20{rng.randrange(10, 30)}-0{rng.randrange(1, 10)}-{rng.randrange(10, 29)}",
    lambda rng: f"{rng.randrange(1, 13)}/{rng.randrange(1, 15)}/2020",
    lambda rng: "",
    lambda rng: f"{rng.randrange(10**6):07d}",
    lambda rng: rng.choice(["NA", f"é {rng.random()}", f'"a, {rng.random()}"']),
    lambda rng: rng.choice(["", f"2020-01-31T{rng.randrange(24):02d}:00:59"]),
]
ODD_CELLS = [
    *["007", '"007"', " 007", "00.5", "-05", "+5", "5.", ".5", "1e5"],
    *["1E-05", "1e", "1d5", "1e999", "inf", "-Infinity", "nan", "NAN", "-nan"],
    *["1_0", "0x1F", "1 000", "1,000", '"1,5"', "1.5", "5 ", " 5", "\t5"],
    *["\xa05", "\u22125", "True", '""', '" "', "NA ", "null", "x", "x "],
    *[
        '"x "',
        "e\u0301",
        "x\xa0y",
        '5"',
        '"5" ',
        '"open',
        "9007199254740993",
        "1234567890123456789",
        "123456789012345678901",
    ],
    *["99.0", "Total", "31/2/2020", "2020-02-31", '"2020-02-03"', "2020/02/03", "2020-02-03 04:05", "$5", "5%"],
    *["v0", "\ufeff5"],
]
OPTIONS = [
    *[{}] * 6,
    {"decimal": ","},
    {"decimal": "."},
    {"missing": ["99", "x", -5]},
    {"not_missing": ["NA", ""]},
    {"dtype": {"v0": float}},
    {"dtype": str},
    {"columns": ["v1", "v0"]},
    {"header": (1, 2)},
]


def random_file(seed):
    rng = random.Random(seed)
    makers = rng.choices(COLUMNS, k=rng.randrange(1, 6))
    rows = [[make(rng) for make in makers] for _ in range(rng.choice([1, 4, 14, 50, 110, 110]))]
    header = [f"v{place}" if rng.random() < 0.97 else "" for place in range(len(makers))]
    for _ in range(rng.choice([0, 1, 1, 2])):
        rng.choice(rows)[rng.randrange(len(makers))] = rng.choice(ODD_CELLS)
    if rng.random() < 0.2:
        rows.insert(
            rng.randrange(len(rows) + 1), rng.choice([header, [], [""] * len(header), rows[0][1:], rows[0] * 2])
        )
    lines = ["A title"] * (rng.random() < 0.1) + list(map(rng.choice(",,;\t").join, [header, *rows]))
    ending = rng.choice(["\n", "\n", "\r\n", "\r"])
    return (ending.join(lines) + ending * rng.randrange(3)).encode(), rng.choice(OPTIONS)


def outcome(content, options, read=read_survey):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            frame = read(io.BytesIO(content), **options)
        except SurveyError as error:  # either of two columns may be named for a decimal mark
            return str(error).partition("decimal points, but")[1] or str(error)
    return frame.to_csv(), list(map(str, frame.dtypes)), [str(warning.message) for warning in raised]


def test_random_files_give_what_they_give_row_by_row(monkeypatch):
    monkeypatch.setattr(regular, "_SAMPLE", 10)
    files = [random_file(seed) for seed in range(250)]
    parsed = []
    read_csv = pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *args, **options: parsed.append(1) or read_csv(*args, **options))
    found = [outcome(*file) for file in files]
    assert len(parsed) > 125
    monkeypatch.setattr(regular.RegularBody, "of", lambda *args: None)
    for file, quick in zip(files, found, strict=True):
        assert quick == outcome(*file), file


def test_every_digit_is_kept():
    numbers = np.random.default_rng(0).lognormal(0, 5, 2000)
    assert np.array_equal(read_survey(io.StringIO("\n".join(["y", *map(repr, numbers.tolist())])))["y"], numbers)


def test_a_late_word_or_zero_makes_a_column_text():
    rows = [f"{row},{row}" for row in range(1, 300)]
    with pytest.warns(UserWarning, match="'refused' on line 301"):
        frame = read_survey(io.StringIO("\n".join(["id,age", *rows, "007,refused"])))
    assert frame.iloc[[0, -1]].to_numpy().tolist() == [["1", "1"], ["007", "refused"]]


def test_text_stays_as_written_where_a_long_stretch_of_it_looks_like_numbers():
    """pandas chooses a type for each part of a large file."""
    cells = ["none", "some", "many"] * 10 + ["1.50"] * 800_000
    frame = read_survey(io.StringIO("\n".join(["answer,k", *(f"{cell},1" for cell in cells)])))
    assert frame["answer"].tolist() == cells


def test_a_plain_file_is_not_copied_to_the_disk(tmp_path, monkeypatch):
    """Its rows may be confidential."""
    parsed = []
    read_csv = pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda source, **options: parsed.append(source) or read_csv(source, **options))
    path = tmp_path / "survey.csv"
    for newline in ("\n", "\r\n"):
        path.write_bytes(newline.join(["a,b", "1,2.5", "3,4.5", "5,6.5", ""]).encode())
        assert read_survey(path)["a"].tolist() == [1, 3, 5]
    assert parsed[0] == path and isinstance(parsed[-1], io.BytesIO)
