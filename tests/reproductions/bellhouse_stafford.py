"""Tables 2 and 3 of Bellhouse and Stafford (1999): quantiles from the histogram and from the smoothed histogram."""

import numpy as np
import pandas as pd

from pysvydesign import simulate, svydensity, svyhist
from tests.reproductions.common import show

SHARES = np.arange(0.15, 0.86, 0.1)
BINS = 25  # over each sample's range; the paper does not give its count
#: The draw, the tables' factor, and the printed MSEs of the histogram and the smoothed histogram.
STUDIES = {
    "Table 2, normal, MSE × 10⁵": (
        lambda rng: rng.normal(size=1000),
        1e5,
        [[2173, 1730, 1565, 1526, 1496, 1544, 1733, 2159], [1977, 1589, 1432, 1388, 1361, 1400, 1580, 1981]],
    ),
    "Table 3, χ²₅, MSE × 10⁴": (
        lambda rng: rng.chisquare(5, 1000),
        1e4,
        [[584, 734, 906, 1192, 1411, 1886, 2699, 4471], [554, 645, 801, 1066, 1267, 1734, 2486, 4097]],
    ),
}
ESTIMATORS = {
    "histogram": lambda design: svyhist("~y", design, bins=BINS, design_effect=1).quantile(SHARES).estimate.to_numpy(),
    "smoothed": lambda design: (
        svydensity("~y", design, binned=True, bins=BINS, design_effect=1, at=0).quantile(SHARES).estimate.to_numpy()
    ),
}


def mean_squared_errors(draw, populations, samples):
    """The (estimator, share) MSE and squared bias about each finite population's own quantiles."""
    rng, found = np.random.default_rng(1999), []
    for _ in range(populations):
        frame = pd.DataFrame({"y": draw(rng)})
        truth = np.quantile(frame["y"], SHARES)
        study = simulate.compare(
            frame, simulate.SimpleRandom(100), ESTIMATORS, truth=truth, replicates=samples, rng=rng
        )
        found.append(study.to_frame()[["rmse", "bias"]].to_numpy().T.reshape(2, 2, -1) ** 2)
    return np.mean(found, axis=0)


if __name__ == "__main__":
    for title, (draw, factor, printed) in STUDIES.items():
        ours, bias = (factor * mean_squared_errors(draw, 60, 50)).round().astype(int)
        columns = {"p": SHARES.round(2)}
        for position, name in enumerate(ESTIMATORS):
            columns |= {
                f"{name}: paper": printed[position],
                f"{name}: ours": ours[position],
                f"{name}: our bias²": bias[position],
            }
        show(title, pd.DataFrame(columns))
        print(f"\nLargest relative difference: {np.abs(ours / printed - 1).max():.0%}.")
