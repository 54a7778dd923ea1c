"""A task for each public function and method, for measuring how it grows with the rows."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pysvydesign as sv
from tests.benchmarks.surveys import design_of, known_totals, two_stage, with_covariates

DESIGNS = ("clustered", "unclustered", "replicates")
_REPLICATES = 10
_COVARIATES = "x1 + x2 + race"
_SURVIVAL = "Surv(years, ill)"
_NEW_ROWS = pd.DataFrame({"x1": [-1.0, 0.0, 1.0], "x2": 0.0, "race": "a"})


@dataclass(frozen=True)
class Sample:
    """Strata and PSUs grow with the rows, and so does the population. Variables and domains do not."""

    rows: int
    kind: str
    folder: Path

    @cached_property
    def data(self):
        data = with_covariates(two_stage(self.rows, max(self.rows // 2000, 1), 40, 10))
        rng = np.random.default_rng(3)
        data["size"] = data["value"] * rng.lognormal(0, 0.1, self.rows)
        data["years"] = rng.exponential(np.exp(0.3 * data["x1"]))
        data["grade"] = pd.cut(data["x1"] + rng.logistic(size=self.rows), [-np.inf, -1, 0, 1, np.inf])
        data["visits"] = rng.negative_binomial(2, 0.4, self.rows)
        data["answered"] = rng.logistic(size=self.rows) < 1 + 0.5 * data["x1"]
        for replicate in range(_REPLICATES if self.kind == "replicates" else 0):
            data[f"weight{replicate + 1}"] = data["weight"] * rng.choice([0.5, 1.5], self.rows)
        return data

    @cached_property
    def design(self):
        if self.kind == "unclustered":
            return sv.SurveyDesign(self.data, strata="~stratum", weights="~weight")
        return design_of(self.data, self.kind == "replicates")

    @cached_property
    def with_frame(self):
        """A simple random sample of a fifth of its population."""
        population = pd.concat([self.data[["region", "size"]]] * 5, ignore_index=True)
        population["size"] *= np.random.default_rng(4).lognormal(0, 0.01, len(population))
        return sv.SurveyDesign(self.data, fpc=len(population), population=population)

    def file(self, suffix, write):
        path = self.folder / f"{self.rows}{suffix}"
        if not path.exists():
            write(self.data[["region", "weight", "value", "race"]], path)
        return path


@dataclass(frozen=True)
class Task:
    #: It names, in backticks, the functions and methods that it measures.
    name: str
    #: A function of what `given` makes from a sample. Only `run` is measured.
    run: Callable
    given: Callable = lambda sample: sample.design
    #: The fewer rows.
    rows: int = 20_000


def _whole(sample):
    return sample


def _on(make):
    return lambda sample: make(sample.design)


def _linear(design):
    return sv.svyglm(f"value ~ {_COVARIATES}", design)


def _logistic(design, **options):
    return sv.svyglm(f"ill ~ {_COVARIATES}", design, family="quasibinomial", **options)


def _ordinal(design):
    return sv.svyolr(f"grade ~ {_COVARIATES}", design)


def _multinomial(design):
    return sv.svymultinom("grade ~ x1 + x2", design)


def _cox(design, **options):
    return sv.svycoxph(f"{_SURVIVAL} ~ {_COVARIATES}", design, **options)


def _loglinear(design):
    return sv.svyloglin("~race + sex + grade", design)


def _components(design):
    return sv.svyprcomp("~value + size + x1 + x2", design, scale=True)


def _survival(design):
    return sv.svykm(f"{_SURVIVAL} ~ sex", design)


def _cdf(design):
    return sv.svycdf("~value", design)


def _gaps(design):
    return sv.svyqdiff("value ~ sex", design)


def _parts(design):
    return sv.svydecompose("value ~ sex", design, covariates=f"~{_COVARIATES}", statistic=[0.25, 0.5, 0.75])


def _small_domains(sample):
    return sv.svydomaincdf("~value", sample.with_frame, by="~region", at=[20, 25, 30], method="direct")


def _learned_domains(sample):
    return sv.svydomaincdf("~value", sample.with_frame, by="~region", aux="~size", at=25)


def _predicted_domains(sample):
    return sv.svydomaincdf("~value", sample.with_frame, by="~region", aux="~size", method="ebp", at=25, rng=1)


def _direct_by_area(sample):
    """The areas grow with the rows."""
    data = sample.data.assign(area=np.arange(sample.rows) // 10)
    direct = sv.svymean("~value", sv.SurveyDesign(data, weights="~weight"), by="~area")
    return direct, data.groupby("area", as_index=False)["size"].mean()


def _area_level(given):
    return sv.svyfh(given[0], "~log(size)", given[1], transform="log")


def _fitted_areas(sample):
    return _area_level(_direct_by_area(sample))


def _mean(design):
    return sv.svymean("~value", design).to_frame()


def _own_mean(data, weights):
    return weights @ data["value"].to_numpy() / weights.sum()


def _own_influence(data, weights):
    return (data["value"].to_numpy() - _own_mean(data, weights)) / weights.sum()


def _two_phases(sample):
    return sv.twophase(
        ["~area", "~1"], subset="answered", data=sample.data, strata=["~stratum", "~race"], weights=["~weight", None]
    )


def _raked(**options):
    def run(sample):
        margins = ["sex", "age"]
        return _mean(sample.design.rake(margins, [known_totals(sample.data, name) for name in margins], **options))

    return run


def _calibrated(sample):
    size = sample.data["weight"].sum()
    return _mean(sample.design.calibrate("~x1", [size, 0.0], variance="~size"))


def _fixed_width(data, path):
    np.savetxt(path, data[["region", "weight"]], fmt=["%2d", "%10.3f"], delimiter="")


def _axes():
    return Figure().subplots()


_FUNCTIONS = [
    Task("`svycorr`", lambda design: sv.svycorr("~x1 + x2 + value", design).to_frame()),
    Task("`svycrosstab`", lambda design: sv.svycrosstab("~age + race", design).to_frame()),
    Task("`svygofchisq`", lambda design: sv.svygofchisq("~race", [0.2] * 5, design)),
    Task("`svysummary`", lambda design: sv.svysummary("~x1 + x2 + ill + age", design, by="~race").to_frame()),
    Task("`svysummary` of medians", lambda design: sv.svysummary("~x1", design, by="~sex", statistic="median")),
    Task(
        "`svyratio`, separate",
        lambda design: sv.svyratio("~value", "~size", design, separate=True).to_frame(),
        lambda sample: sv.SurveyDesign(sample.data, strata="~region", weights="~weight"),
    ),
    Task("`svymean`, robust", lambda design: sv.svymean("~value", design, by="~region", inference="robust").confint()),
    Task("`svyquantile`, robust", lambda design: sv.svyquantile("~value", design, inference="robust").to_frame()),
    Task("`svypairwise`", sv.svypairwise, _on(lambda design: sv.svymean("~value", design, by="~race"))),
    Task("`unwtd_count`", lambda design: sv.unwtd_count("~value", design, by="~region")),
    Task("`degf`", sv.degf, _on(lambda design: design.subset("x1 > 0"))),
    Task("`svystat` with influence", lambda design: sv.svystat(_own_mean, design, influence=_own_influence)),
    Task("`svystat`", lambda design: sv.svystat(_own_mean, design, rng=1)),
    Task("`withReplicates`", lambda design: sv.withReplicates(design, lambda w, data: _own_mean(data, w), rng=1)),
    *(
        Task(f"`svyinequality`, {name}", lambda design, name=name: sv.svyinequality("~value", design, name).to_frame())
        for name in ("theil", "mld", "atkinson", "palma", "decile_shares")
    ),
    Task(
        "`svyindicators`, `IndicatorEstimates.to_frame`, `IndicatorEstimates.deff`",
        lambda design: sv.svyindicators("~value", design, by=["~race"], deff=True).to_frame(),
    ),
    Task(
        "`IndicatorEstimates.change`",
        lambda design: sv.svyindicators("~value", design, across="~race").change().vcov(),
    ),
    Task("`svyqdiff`", lambda design: _gaps(design).to_frame()),
    Task("`svydecompose`", lambda design: _parts(design).to_frame()),
    Task("`svyconcentration`", lambda design: sv.svyconcentration("~value", design, rank="~size").to_frame()),
    Task("`svyboxplot`", lambda design: sv.svyboxplot("value ~ race", design, ax=_axes())),
    Task("`svyplot`", lambda design: sv.svyplot("value ~ size", design, ax=_axes(), kind="hex"), rows=5000),
    Task("`svyqqplot`", lambda design: sv.svyqqplot("~value", design, ax=_axes())),
]

_WITH_FRAMES = [
    Task("`svygini` with a frame", lambda own: sv.svygini("~value", own.with_frame, aux="~size"), _whole),
    Task(
        "`svycdf` with a frame, and `CDFEstimates.gain`",
        lambda sample: sv.svycdf("~value", sample.with_frame, aux="~size").gain(),
        _whole,
    ),
    Task("`svydensity` with a frame", lambda own: sv.svydensity("~value", own.with_frame, aux="~size"), _whole),
    Task("`DomainEstimates.mean`", lambda cdfs: cdfs.mean(), _small_domains),
    Task("`DomainEstimates.gini`", lambda cdfs: cdfs.gini(), _small_domains),
    Task("`DomainEstimates.inequality`", lambda cdfs: cdfs.inequality(), _small_domains),
    Task("`DomainEstimates.lorenz`", lambda cdfs: cdfs.lorenz(), _small_domains),
    Task("`DomainEstimates.poverty`", lambda cdfs: cdfs.poverty(20), _small_domains),
    Task("`svydomaincdf`, adaptive", _learned_domains, _whole, 2000),
    Task("`gini` of adaptive", lambda cdfs: cdfs.gini(), _learned_domains, 2000),
    Task("`DomainEstimates.coefficients`", lambda cdfs: cdfs.coefficients(), _learned_domains, 2000),
    Task("`svydomaincdf`, ebp", _predicted_domains, _whole, 2000),
    Task("`mean` of ebp", lambda cdfs: cdfs.mean(), _predicted_domains, 2000),
    Task("`poverty` of ebp", lambda cdfs: cdfs.poverty(20), _predicted_domains, 2000),
    Task("`svyfh`", _area_level, _direct_by_area),
    Task(
        "`FHEstimates.coefficients`, `FHEstimates.area_variance`",
        lambda fit: (fit.coefficients(), fit.area_variance),
        _fitted_areas,
    ),
    Task(
        "`SmallAreaEstimates.diagnostics` of ebp",
        lambda means: means.diagnostics(),
        lambda sample: _predicted_domains(sample).mean(),
        2000,
    ),
    Task("`SmallAreaEstimates.plot_diagnostics`", lambda fit: fit.plot_diagnostics(), _fitted_areas),
    Task("`EBPEstimates.plot_residuals`", lambda cdfs: cdfs.plot_residuals(), _predicted_domains, 2000),
    Task("`allocate`", lambda own: sv.simulate.allocate(own.data, "~region", 200, variable="~value"), _whole),
    Task("`sample_size`", lambda own: sv.simulate.sample_size(0.5, population=own.data, variable="~value"), _whole),
]

#: Each takes a mean too, since much of an adjustment's work waits until then.
_DESIGNS = [
    Task(
        "`SurveyDesign.adjust_nonresponse` in cells",
        lambda design: _mean(design.adjust_nonresponse("answered", cells="~age")),
    ),
    Task(
        "`SurveyDesign.adjust_nonresponse` by propensity",
        lambda design: _mean(design.adjust_nonresponse("answered", propensity="~x1 + sex")),
    ),
    Task("`rake` with bounds that bind", _raked(bounds=(40, 400), bounds_const=True), _whole),
    Task("`rake` with fixed rows", _raked(fixed="x1 > 2"), _whole),
    Task("`calibrate` with a variance", _calibrated, _whole),
    Task("`trim_weights` by region", lambda design: _mean(design.trim_weights(upper=400, by="~region"))),
    Task("`twophase`", lambda sample: _mean(_two_phases(sample)), _whole),
    Task("`stack_designs`", lambda design: _mean(sv.stack_designs({"first": design, "second": design}))),
    Task("`multiframe`", lambda design: _mean(sv.multiframe([design] * 2, ["~I(x1 < 99) + I(x2 < 99)"] * 2))),
    Task("`svybys`", lambda design: sv.svybys("~value", "~region + race", design, sv.svymean)),
    Task("`svycralpha`", lambda design: sv.svycralpha("~value + size + x1", design)),
    Task("`svykappa`", lambda design: sv.svykappa("~I(value > 25) + I(size > 25)", design)),
    Task("`svyloglin`, `LoglinearEstimates.update`", lambda design: _loglinear(design).update("~.^2")),
    Task(
        "`LoglinearEstimates.anova`, `LoglinearEstimates.wald_test`, `LoglinearEstimates.fitted`, "
        "`LoglinearEstimates.plot`",
        lambda fit: (fit.anova(), fit.wald_test("~race"), fit.fitted(), fit.plot(Figure().subplots())),
        _on(_loglinear),
    ),
    Task("`svyprcomp`", _components),
    Task(
        "`ComponentEstimates.loadings`, `ComponentEstimates.explained`, `ComponentEstimates.rotation`, "
        "`ComponentEstimates.sdev`",
        lambda found: (found.loadings(), found.explained(), found.rotation, found.sdev),
        _on(_components),
    ),
    Task(
        "`ComponentEstimates.biplot`, `ComponentEstimates.scores`, `ComponentEstimates.predict`",
        lambda found: (found.biplot(Figure().subplots()), found.scores()),
        _on(_components),
    ),
    Task("`svystandardize`", lambda design: _mean(sv.svystandardize(design, "~race", "~sex", [0.2] * 5))),
    Task(
        "`read_survey`, fixed width",
        lambda path: sv.read_survey(path, layout={"region": (1, 2), "weight": (3, 12)}),
        lambda sample: sample.file(".dat", _fixed_width),
        5000,
    ),
    Task(
        "`read_survey`, zipped text with types",
        lambda path: sv.read_survey(path, dtype={"region": str}),
        lambda sample: sample.file(".csv.zip", lambda data, path: data.to_csv(path, index=False)),
        2000,
    ),
]


def _censored(design):
    return sv.svysurvreg(f"{_SURVIVAL} ~ {_COVARIATES}", design, dist="gaussian")


def _normal(y, mean, spread):
    return -(((y - mean) / np.exp(spread)) ** 2) / 2 - spread


_MODELS = [
    Task("`svyglm`, robust", lambda design: _logistic(design, inference="robust").to_frame()),
    Task("`svyglm`, negative binomial", lambda design: sv.svyglm("visits ~ x1", design, family="negative_binomial")),
    Task("`svyolr`", lambda design: _ordinal(design).to_frame()),
    Task("`svymultinom`", lambda design: _multinomial(design).to_frame()),
    Task("`svyrq`", lambda design: sv.svyrq(f"value ~ {_COVARIATES}", design).to_frame()),
    Task("`svymle`", lambda design: sv.svymle(_normal, design, {"mean": f"value ~ {_COVARIATES}", "spread": "~1"})),
    Task("`svysurvreg`", _censored),
    Task("`SurvregEstimates.predict`", lambda fit: fit.predict(), _on(_censored)),
    Task("`LikelihoodEstimates.residuals`", lambda fit: fit.residuals(), _on(_censored)),
    Task("`svynls`", lambda design: sv.svynls("value ~ a * exp(b * x1)", design, {"a": 1, "b": 0})),
    Task("`svyivreg`", lambda design: sv.svyivreg("value ~ x1 | I(x1 > median(x1))", design)),
    Task("`svycoxph`", lambda design: _cox(design).to_frame()),
    Task("`svycoxph`, robust", lambda design: _cox(design, inference="robust").to_frame()),
    Task("`svykm`", lambda design: _survival(design).to_frame()),
    Task("`svylogrank`", lambda design: sv.svylogrank(f"{_SURVIVAL} ~ race", design)),
    Task("`AIC`", sv.AIC, _on(_logistic)),
    Task("`anova`", sv.anova, _on(_logistic)),
    Task("`psrsq`", sv.psrsq, _on(_logistic)),
    Task("`regTermTest`", lambda fit: sv.regTermTest(fit, "~race", method="LRT"), _on(_logistic)),
    Task("`svypredmeans`", lambda fit: sv.svypredmeans(fit, "~sex"), _on(_logistic)),
    Task("`model_table`", lambda fit: sv.model_table(fit).to_markdown(), _on(_logistic)),
    Task("`ModelEstimates.margins`", lambda fit: fit.margins("~race").to_frame(), _on(_logistic)),
    Task("`ModelEstimates.effects`", lambda fit: fit.effects("~race + x1").to_frame(), _on(_logistic)),
    Task("`margins` of an ordinal model", lambda fit: fit.margins("~race").to_frame(), _on(_ordinal)),
    Task("`margins` of a Cox model", lambda fit: fit.margins("~race", times=[1]).to_frame(), _on(_cox)),
    Task("`ModelEstimates.fitted`", lambda fit: fit.fitted(), _on(_multinomial)),
    Task("`ModelEstimates.residuals`", lambda fit: fit.residuals(), _on(lambda own: sv.svyrq("value ~ x1", own))),
    Task("`GLMEstimates.residuals`", lambda fit: fit.residuals(), _on(_logistic)),
    Task("`CoxEstimates.residuals`", lambda fit: fit.residuals(), _on(_cox)),
    Task(
        "`CoxEstimates.predict` of curves", lambda fit: fit.predict(_NEW_ROWS, type="curve").to_frame(), _on(_cox), 4000
    ),
    Task(
        "`ModelEstimates.predict` and `PredictedEstimates.to_frame`, for every row",
        lambda given: given[0].predict(given[1]).to_frame(),
        lambda sample: (_multinomial(sample.design), sample.data),
        2000,
    ),
    Task(
        "`PredictedEstimates.band`",
        lambda curve: curve.band(x="x1", rng=1),
        _on(lambda design: _linear(design).predict(_NEW_ROWS)),
    ),
]

#: A curve at every jump has as many estimates as the sample has rows.
_CURVES = [
    Task("`svysmooth`", lambda design: sv.svysmooth("value ~ x1", design)),
    Task("`svysmooth` of a quantile", lambda design: sv.svysmooth("value ~ x1", design, "quantreg")),
    Task(
        "`SmoothEstimates.plot`",
        lambda curve: curve.plot(_axes()),
        _on(lambda design: sv.svysmooth("value ~ x1", design)),
    ),
    Task("`CDFEstimates.mean`", lambda cdf: cdf.mean().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.gini`", lambda cdf: cdf.gini().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.inequality`", lambda cdf: cdf.inequality().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.lorenz`", lambda cdf: cdf.lorenz().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.poverty`", lambda cdf: cdf.poverty().to_frame(), _on(_cdf)),
    Task("`LorenzEstimates.band`", lambda curve: curve.band(rng=1), _on(lambda own: sv.svylorenz("~value", own))),
    Task("`QuantileGaps.band`", lambda gaps: gaps.band(rng=1), _on(_gaps)),
    Task("`QuantileGaps.dominance`", lambda gaps: gaps.dominance(), _on(_gaps)),
    Task("`QuantileGaps.dominance`, second order", lambda gaps: gaps.dominance(order=2), _on(_gaps)),
    Task("`Decomposition.by_covariate`", lambda parts: parts.by_covariate(), _on(_parts)),
    Task("`Estimates.influence`", lambda gaps: gaps.influence(), _on(_gaps)),
    Task("`SurvivalEstimates.quantile`", lambda curves: curves.quantile(0.1).to_frame(), _on(_survival)),
    Task("`SurvivalEstimates.plot`", lambda curves: curves.plot(ax=_axes()), _on(_survival)),
    Task("`band` of survival curves", lambda curves: curves.band(rng=1), _on(_survival)),
    Task("`CDFEstimates.plot`", lambda cdf: cdf.plot(ax=_axes()), _on(_cdf)),
    Task(
        "`coef`, `SE`, `cv`, `confint`",
        lambda cdf: [own(cdf) for own in (sv.coef, sv.SE, sv.cv, sv.confint)],
        _on(_cdf),
    ),
    Task("`vcov`", sv.vcov, _on(lambda design: sv.svycdf("~value", design, at=np.arange(15, 35)))),
    Task("`Estimates.test`", lambda cdf: cdf.test(0.5), _on(_cdf), 2000),
    Task("`Estimates.reliability`", lambda cdf: cdf.reliability(), _on(_cdf)),
]


def _exporting(name, export, rows):
    return Task(name, lambda given: export(*given), lambda sample: (_cdf(sample.design), sample.folder), rows)


#: Of a CDF at every jump. Each line of a table is formatted alone, so these take fewer rows.
_EXPORTS = [
    _exporting("`Estimates.formatted`, `Table.to_frame`", lambda cdf, _: cdf.formatted().to_frame(), 300),
    *(
        _exporting(f"`Estimates.{name}`, `Table.{name}`", lambda cdf, _, name=name: getattr(cdf, name)(), 300)
        for name in ("to_html", "to_latex", "to_markdown")
    ),
    _exporting("`Estimates.to_excel`, `Table.to_excel`", lambda cdf, folder: cdf.to_excel(folder / "a.xlsx"), 100),
    _exporting("`Estimates.to_word`, `Table.to_word`", lambda cdf, folder: cdf.to_word(folder / "a.docx"), 30),
    _exporting("`write_report`", lambda cdf, folder: sv.write_report(folder / "a.html", cdf), 300),
]

TASKS = [
    *_FUNCTIONS,
    *_WITH_FRAMES,
    *_DESIGNS,
    *_MODELS,
    *_CURVES,
    *_EXPORTS,
]

#: These read only a few estimates that are already made, or are steps of a function above.
NOT_BY_ROW = {
    "": "deff",
    "CrossTable": "cells notes reliability summary to_frame",
    "GLMEstimates": "theta",
    "Hypothesis": "test",
    "IndicatorEstimates": "plot summary",
    "ModelEstimates": "df exponentiated odds_ratios plot summary wald_test",
    "ModelTable": "summary to_frame",
    "PredictedEstimates": "plot",
    "QuantileGaps": "plot",
    "RatioEstimates": "plot test",
    "SummaryTable": "notes reliability summary to_frame",
    "Table": "key decimal flat_headings spans subtitle summary title verbatim",
    "TotalRatioEstimates": "predict",
    "ConcentrationCurve": "dominance plot",
    "GapParts": "plot",
    "LorenzEstimates": "dominance",
}
#: These have no growth task. The races and the benchmarks of rows and domains time most of them.
WITHOUT_TASK = """
BinnedTable.density BinnedTable.hist CDFEstimates.plot_residuals CDFEstimates.quantile CDFEstimates.weights
Comparison.conditional_bias Comparison.estimates Comparison.overall Comparison.plot Comparison.summary
Comparison.to_frame CurveHypothesis.band CurveHypothesis.plot DensityEstimates.bandwidth
DensityEstimates.design_effects DensityEstimates.diagnostics DensityEstimates.plot DensityEstimates.quantile
Diagnosis.measures Diagnosis.plot Diagnosis.summary Diagnosis.to_frame DomainEstimates.exact_bootstrap_mse
DomainEstimates.jump_bootstrap DomainEstimates.jump_weights DomainEstimates.plot_domains DomainEstimates.quantile
DomainEstimates.rmse Estimates.confint Estimates.deff Estimates.estimate Estimates.notes Estimates.plot Estimates.se
Estimates.summary Estimates.to_frame Estimates.vcov GLMEstimates.predict HealthSurvey.design HealthSurvey.population
HealthSurvey.sample Hypothesis.confint Hypothesis.estimate Hypothesis.plot Hypothesis.se Hypothesis.summary
Hypothesis.to_frame Hypothesis.vcov LorenzEstimates.plot MIcombine Plan.draw Poisson.size QuantileEstimates.plot
SurveyDesign.as_replicate SurveyDesign.assign SurveyDesign.calibrate SurveyDesign.collect SurveyDesign.data
SurveyDesign.df SurveyDesign.from_replicates SurveyDesign.post_stratify SurveyDesign.rake
SurveyDesign.replicate_weights SurveyDesign.replication SurveyDesign.subset SurveyDesign.summary
SurveyDesign.trim_weights SurveyDesign.weights TableEstimates.table TwoStage.strata compare describe
diagnose_poststrata join_files load names schools_design simulate_health_survey svrepdesign svyby svycdf svycdftest
svychisq svyciprop svycontrast svydesign svyhist svylorenz svypoverty svyqsr svyranktest svytable svytotal svyttest
svyvar withMI withPV SurveyDesign.pipe as_svrepdesign calibrate postStratify rake trimWeights
"""


def public_names():
    """The public functions and members. A member goes by the class that defines it."""
    found = set()
    for module in [sv, sv.simulate, sv.datasets, sv.results]:
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                found.add(name)
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                found |= {
                    f"{_definer(thing, member)}.{member}"
                    for member in dir(thing)
                    if member[0] != "_" and member not in dir(tuple)
                }
    return found


def _definer(owner, member):
    return next(own.__name__ for own in owner.__mro__ if member in vars(own))


def _as_defined(name):
    """A task may name a member by any result that inherits it."""
    owner, _, member = name.rpartition(".")
    if owner in sv.results.__all__:
        return f"{_definer(getattr(sv.results, owner), member)}.{member}"
    return name


def left_out():
    """Those that have no task, and are not listed as needing none."""
    measured = {name for task in TASKS for name in re.findall(r"`(.+?)`", task.name)}
    exempt = {f"{owner}.{name}".lstrip(".") for owner, names in NOT_BY_ROW.items() for name in names.split()}
    return sorted(public_names() - {_as_defined(name) for name in measured | exempt} - set(WITHOUT_TASK.split()))
