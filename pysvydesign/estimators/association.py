"""Tests of independence in a two-way table, from its estimated cells and their covariance."""

import numpy as np

from pysvydesign.arrays import Floats


def pearson(shares: Floats, rows: int) -> float:
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    return float(rows * ((shares - expected) ** 2 / expected).sum())


def generalised_design_effects(shares: Floats, covariance: Floats, rows: int) -> Floats:
    """Rao and Scott's (1984) matrix, whose eigenvalues weight the χ² terms of Pearson's statistic."""
    contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in shares.shape))
    scaled = contrasts * np.divide(1, shares, out=np.zeros(shares.shape), where=shares != 0).reshape(-1, 1)
    return np.linalg.solve(contrasts.T @ scaled / rows, scaled.T @ covariance @ scaled)


def departures(totals: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Observed less expected totals, but for the first row and column; and their covariance."""
    across, down, size = totals.sum(axis=1), totals.sum(axis=0), totals.sum()
    rows, columns = (np.eye(own)[1:] for own in totals.shape)
    margins = np.kron(rows, np.outer(down[1:], np.ones(len(down)))) + np.kron(
        np.outer(across[1:], np.ones(len(across))), columns
    )
    expected = np.outer(across, down)[1:, 1:].ravel() / size
    derivative = np.kron(rows, columns) - margins / size + expected[:, None] / size
    return totals[1:, 1:].ravel() - expected, derivative @ covariance @ derivative.T
