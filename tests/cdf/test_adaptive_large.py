"""The adaptive estimator where its model is learned from only some of the rows."""

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign.auxiliary.conditional_table import Bins
from pysvydesign.auxiliary.index import Index, dense_ranks, evenly_thinned
from tests.cdf.test_adaptive import declare, points_and_truth, simple, unequal, units


@pytest.fixture(autouse=True)
def few_rows_are_many(monkeypatch):
    monkeypatch.setattr("pysvydesign.cdf.adaptive._MOST_LEARNED", 200)
    monkeypatch.setattr("pysvydesign.cdf.corrected._SMALL_DOMAIN", 300)


def test_the_whole_sample_gets_the_difference_estimator():
    rows = unequal(900)
    result = sv.svycdf("~y", declare(rows), aux="~x", at=points_and_truth(units()["y"])[0])
    estimator = result._fitted.distributions[0].domains[0]
    table = estimator._table
    last = np.searchsorted(estimator.values, result.to_frame()["at"], side="right") - 1
    position = table.locate((estimator.values[last] + estimator.values[last + 1]) / 2)

    def read(lines):
        return np.array([np.interp(position, np.arange(len(line)), line) for line in lines])

    edges = Bins(Index(rows["x"].to_numpy()[None], units()["x"].to_numpy()[None])).edges
    unsampled = read(table.in_frame)[np.searchsorted(edges, units()["x"].drop(rows.index))]
    below = rows["y"].to_numpy()[:, None] <= estimator.values[last]
    residuals = below - read(table.held_out)[table.line]
    w = rows["w"].to_numpy()
    difference = (below.sum(axis=0) + unsampled.sum(axis=0) + (w - 1) @ residuals) / len(units())
    np.testing.assert_allclose(estimator.unshrunk[last], difference, atol=1e-12)
    np.testing.assert_allclose(result.estimate, difference, atol=1e-3)  # once it is made to rise
    of_residuals = sv.svymean(
        "~a + b + c + d + e", declare(rows.assign(**dict(zip("abcde", residuals.T, strict=True))))
    )
    np.testing.assert_allclose(result.se, of_residuals.se)


@pytest.mark.parametrize("by", [None, "~group"])
@pytest.mark.parametrize(("name", "aux"), [("y", "~x"), ("zeros", "~x + kind"), ("likert", "~gaps")])
def test_it_is_near_the_truth_whatever_the_order_of_rows(name, aux, by):
    rows = unequal(900)
    at, _ = points_and_truth(units()[name])
    found, shuffled = (
        sv.svycdf(f"~{name}", declare(each), aux=aux, at=at, by=by)
        for each in (rows, rows.sample(frac=1, random_state=1))
    )
    below = pd.DataFrame(units()[name].to_numpy()[:, None] <= at)
    truth = (below.groupby(units()["group"]) if by else below).mean().to_numpy().ravel()
    assert (np.abs(found.estimate - truth) <= 3.5 * found.se + 1e-9).all()
    np.testing.assert_allclose(shuffled.estimate, found.estimate, atol=1e-8)
    np.testing.assert_allclose(shuffled.se, found.se, atol=1e-8)


def test_a_census_is_exact():
    at, truth = points_and_truth(units(600)["y"])
    result = sv.svycdf("~y", simple(600, population=units(600)), aux="~x", at=at)
    np.testing.assert_allclose(result.estimate, truth, atol=1e-12)


def test_thinning_is_even_and_keeps_a_fold_of_one_row():
    fold = np.append(np.arange(1000) % 2, 2)
    kept = evenly_thinned(np.arange(1001), fold, 100)
    assert np.bincount(fold[kept]).tolist() == [50, 50, 1]
    assert set(np.diff(kept[:50])) == {20}


def test_ranks_break_ties_by_later_keys():
    keys = np.random.default_rng(1).integers(4, size=(3, 200)) / 2
    np.testing.assert_array_equal(dense_ranks(keys), np.unique(keys.T, axis=0, return_inverse=True)[1].ravel())
