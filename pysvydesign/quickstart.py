"""A first analysis: ``python -m pysvydesign.quickstart`` prints three summaries and saves quickstart.png."""

from pysvydesign import SurveyDesign, datasets, svycdf, svydensity, svyquantile
from pysvydesign.symbols import api00, api99


def main() -> None:
    import io
    import sys

    from matplotlib.figure import Figure

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # summaries have Greek letters, which some consoles lack
    schools, population = datasets.load("apiclus2"), datasets.load("apipop")
    design = SurveyDesign(schools, ids="~dnum + snum", fpc="~fpc1 + fpc2", population=population)
    cdf = svycdf(~api00, design, aux=~api99, method="ps")
    density = svydensity(~api00, design, binned=True)
    for result in (cdf, svyquantile(~api00, design, [0.25, 0.5, 0.75], aux=~api99), density):
        print(result.summary(), end="\n\n")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    cdf.plot(left, band=True, rng=1)
    density.plot(right, histogram=True)
    figure.savefig("quickstart.png", dpi=110)
    print("Saved quickstart.png")


if __name__ == "__main__":
    main()
