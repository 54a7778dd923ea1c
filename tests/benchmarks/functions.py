"""A task for each public function and method, for measuring how it grows with the rows and the domains."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pysvydesign as sv
from tests.benchmarks.surveys import design_of, known_totals, two_stage, with_covariates

DESIGNS = ("clustered", "calibrated", "replicates")
_REPLICATES = 20
_ROWS = 4000
_COVARIATES = "x1 + x2 + race"
_SURVIVAL = "Surv(years, ill)"
_NEW_ROWS = pd.DataFrame({"x1": [-1.0, 0.0, 1.0], "x2": 0.0, "race": "a"})


@dataclass(frozen=True)
class Sample:
    """Strata and PSUs grow with the rows, and so does the population. Variables and regions do not."""

    rows: int
    kind: str
    folder: Path
    #: Each number of domains has a column, such as `of10`.
    domains: tuple[int, ...]

    @cached_property
    def data(self):
        data = with_covariates(two_stage(self.rows, max(self.rows // 2000, 1), 40, 10))
        rng = np.random.default_rng(3)
        data["weight"] *= 5 / data["weight"].mean()
        for count in self.domains:
            data[f"of{count}"] = rng.permutation(self.rows) % count
        data["size"] = data["value"] * rng.lognormal(0, 0.1, self.rows)
        data["years"] = rng.exponential(np.exp(0.3 * data["x1"]))
        data["grade"] = pd.cut(data["x1"] + rng.logistic(size=self.rows), [-np.inf, -1, 0, 1, np.inf])
        data["visits"] = rng.negative_binomial(2, 0.4, self.rows)
        data["answered"] = rng.logistic(size=self.rows) < 1 + 0.5 * data["x1"]
        for replicate in range(_REPLICATES if self.kind == "replicates" else 0):
            data[f"weight{replicate + 1}"] = data["weight"] * rng.choice([0.5, 1.5], self.rows)
        return data

    @cached_property
    def population(self):
        """Five units for each row."""
        columns = ["stratum", "region", "sex", "size", *(f"of{count}" for count in self.domains)]
        population = pd.concat([self.data[columns]] * 5, ignore_index=True)
        population["size"] *= np.random.default_rng(4).lognormal(0, 0.01, len(population))
        return population

    def declare(self, clustered=sv.SurveyDesign, replicated=sv.SurveyDesign.from_replicates):
        shared = {"data": self.data, "weights": "~weight", "population": self.population}
        if self.kind == "replicates":
            return replicated(repweights=r"^weight\d+$", type="ACS", **shared)
        design = clustered(ids="~area", strata="~stratum", **shared)
        return design.calibrate("~size + sex") if self.kind == "calibrated" else design

    @cached_property
    def design(self):
        return self.declare()

    def file(self, suffix, write):
        path = self.folder / f"{self.rows}{suffix}"
        if not path.exists():
            write(self.data[["region", "weight", "value", "race"]], path)
        return path


@dataclass(frozen=True)
class Task:
    #: It names, in backticks, the functions and methods that it measures.
    name: str
    #: A function of what `given` makes from a sample, and perhaps of `by`. Only `run` is measured.
    run: Callable
    given: Callable = lambda sample: sample.design
    #: The fewer rows.
    rows: int = _ROWS
    #: Whether the kind of design bears on it. If not, one kind is enough.
    uses_design: bool = True

    @property
    def is_by_domain(self):
        return "by" in inspect.signature(self.run).parameters

    def perform(self, given, domains=1):
        """It ends with the result's table, so that errors which wait to be asked for are paid for."""
        by = f"~of{domains}" if domains > 1 else None
        found = self.run(given, by=by) if self.is_by_domain else self.run(given)
        return found.to_frame() if isinstance(found, sv.results.Estimates) else found


def _by_domain(function, *before, **options):
    """The task of a function whose design follows some other arguments."""
    name = f"`{function.__name__}`" + "".join(f", {key}" for key in options)
    return Task(name, lambda design, by: function(*before, design, by=by, **options))


def _whole(sample):
    return sample


def _on(make):
    return lambda sample: make(sample.design)


def _linear(design):
    return sv.svyglm(f"value ~ {_COVARIATES}", design)


def _logistic(design):
    return sv.svyglm(f"ill ~ {_COVARIATES}", design, family="quasibinomial")


def _ordinal(design):
    return sv.svyolr(f"grade ~ {_COVARIATES}", design)


def _multinomial(design):
    return sv.svymultinom("grade ~ x1 + x2", design)


def _cox(design):
    return sv.svycoxph(f"{_SURVIVAL} ~ {_COVARIATES}", design)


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
    return sv.svydomaincdf("~value", sample.design, by="~region", at=[20, 25, 30], method="direct")


def _learned_domains(sample):
    return sv.svydomaincdf("~value", sample.design, by="~region", aux="~size", at=25)


def _predicted_domains(sample):
    return sv.svydomaincdf("~value", sample.design, by="~region", aux="~size", method="ebp", at=25, rng=1)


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


def _own_total(weights, data):
    return weights @ data["value"].to_numpy()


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


def _density(design):
    return sv.svydensity("~value", design)


def _binned(design):
    return sv.svydensity("~value", design, binned=True)


def _data(sample):
    return sample.data


def _numbered(sample):
    return sample.data.reset_index()


def _clustered(sample):
    return design_of(sample.data, replicated=False)


def _bootstrapped(design):
    return sv.as_svrepdesign(design, "bootstrap", replicates=_REPLICATES, rng=1)


def _published(sample):
    """The bins grow with the rows."""
    shares = np.full(sample.rows // 100 + 5, 1.0)
    shares /= shares.sum()
    covariance = (np.diag(shares) - np.outer(shares, shares)) / sample.rows
    return sv.BinnedTable(np.arange(len(shares) + 1), shares, covariance)


def _study(sample):
    plan = sv.simulate.SimpleRandom(50)
    return sv.simulate.compare(
        sample.data, plan, lambda design: sv.svymean("~value", design), replicates=10, balance="~size", rng=1
    )


def _members(owner, make, names):
    """One task for properties, and methods that need no argument, of what `make` gives for a sample."""

    def run(found):
        members = [getattr(found, name) for name in names.split()]
        return [member() if inspect.ismethod(member) else member for member in members]

    return Task(", ".join(f"`{owner}.{name}`" for name in names.split()), run, make)


def _axes():
    return Figure().subplots()


_FUNCTIONS = [
    Task("`svychisq`", lambda design: sv.svychisq("~age + race", design)),
    Task("`svyttest`", lambda design: sv.svyttest("value ~ sex", design)),
    Task("`svyranktest`", lambda design: sv.svyranktest("value ~ race", design)),
    Task("`svycdftest`", lambda design: sv.svycdftest("value ~ sex", design, rng=1)),
    Task("`svycrosstab`", lambda design: sv.svycrosstab("~age + race", design).to_frame()),
    Task("`svygofchisq`", lambda design: sv.svygofchisq("~race", [0.2] * 5, design)),
    Task("`svysummary` of medians", lambda design: sv.svysummary("~x1", design, by="~sex", statistic="median")),
    Task(
        "`svyratio`, separate",
        lambda design: sv.svyratio("~value", "~size", design, separate=True).to_frame(),
        lambda sample: sv.SurveyDesign(sample.data, strata="~region", weights="~weight"),
    ),
    Task("`svypairwise`", sv.svypairwise, _on(lambda design: sv.svymean("~value", design, by="~race"))),
    Task("`degf`", sv.degf, _on(lambda design: design.subset("x1 > 0"))),
    *(
        Task(f"`svyinequality`, {name}", lambda design, name=name: sv.svyinequality("~value", design, name).to_frame())
        for name in ("theil", "mld", "atkinson", "palma", "decile_shares")
    ),
    Task(
        "`IndicatorEstimates.change`",
        lambda design: sv.svyindicators("~value", design, across="~race").change().vcov(),
    ),
    Task("`svyboxplot`", lambda design: sv.svyboxplot("value ~ race", design, ax=_axes())),
    Task("`svyplot`", lambda design: sv.svyplot("value ~ size", design, ax=_axes(), kind="hex"), rows=1000),
    Task("`svyqqplot`", lambda design: sv.svyqqplot("~value", design, ax=_axes())),
]

_WITH_FRAMES = [
    Task("`svygini` with a frame", lambda design: sv.svygini("~value", design, aux="~size")),
    Task(
        "`svycdf` with a frame, and `CDFEstimates.gain`",
        lambda sample: sv.svycdf("~value", sample.design, aux="~size").gain(),
        _whole,
    ),
    Task("`svydensity` with a frame", lambda design: sv.svydensity("~value", design, aux="~size"), rows=400),
    Task("`DomainEstimates.mean`", lambda cdfs: cdfs.mean(), _small_domains),
    Task("`DomainEstimates.gini`", lambda cdfs: cdfs.gini(), _small_domains),
    Task("`DomainEstimates.inequality`", lambda cdfs: cdfs.inequality(), _small_domains),
    Task("`DomainEstimates.lorenz`", lambda cdfs: cdfs.lorenz(), _small_domains),
    Task("`DomainEstimates.poverty`", lambda cdfs: cdfs.poverty(20), _small_domains),
    Task("`DomainEstimates.quantile`", lambda cdfs: cdfs.quantile(0.5), _small_domains),
    Task("`DomainEstimates.plot_domains`", lambda cdfs: cdfs.plot_domains([0, 1]), _small_domains),
    Task("`DomainEstimates.jump_bootstrap`", lambda cdfs: cdfs.jump_bootstrap(replicates=20, rng=1), _small_domains),
    Task("`DomainEstimates.exact_bootstrap_mse`", lambda cdfs: cdfs.exact_bootstrap_mse(0.5), _small_domains),
    _members("DomainEstimates", _small_domains, "jump_weights rmse"),
    Task("`diagnose_poststrata`", lambda design: sv.diagnose_poststrata("~value", design, aux="~size")),
    Task(
        "`CDFEstimates.weights`",
        lambda cdf: cdf.weights,
        _on(lambda design: sv.svycdf("~value", design, aux="~size", method="ps")),
    ),
    Task(
        "`CDFEstimates.plot_residuals`",
        lambda cdf: cdf.plot_residuals(_axes()),
        _on(lambda design: sv.svycdf("~value", design, aux="~size", method="rkm", at=25)),
    ),
    Task("`svydomaincdf`, adaptive", _learned_domains, _whole, 500),
    Task("`gini` of adaptive", lambda cdfs: cdfs.gini(), _learned_domains, 500),
    Task("`DomainEstimates.coefficients`", lambda cdfs: cdfs.coefficients(), _learned_domains, 500),
    Task("`svydomaincdf`, ebp", _predicted_domains, _whole, 500),
    Task("`mean` of ebp", lambda cdfs: cdfs.mean(), _predicted_domains, 500),
    Task("`poverty` of ebp", lambda cdfs: cdfs.poverty(20), _predicted_domains, 500),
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
        500,
    ),
    Task("`SmallAreaEstimates.plot_diagnostics`", lambda fit: fit.plot_diagnostics(), _fitted_areas),
    Task("`EBPEstimates.plot_residuals`", lambda cdfs: cdfs.plot_residuals(), _predicted_domains, 500),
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
    Task("`rake` with bounds that bind", _raked(bounds=(1.25, 12.5), bounds_const=True), _whole),
    Task("`rake` with fixed rows", _raked(fixed="x1 > 2"), _whole),
    Task("`calibrate` with a variance", _calibrated, _whole),
    Task("`svydesign`, `svrepdesign`", lambda sample: _mean(sample.declare(sv.svydesign, sv.svrepdesign)), _whole),
    Task("`SurveyDesign`, `SurveyDesign.from_replicates`", lambda sample: _mean(sample.declare()), _whole),
    Task("`SurveyDesign.assign`", lambda design: _mean(design.assign(twice=lambda data: 2 * data["value"]))),
    Task("`SurveyDesign.subset`, `SurveyDesign.pipe`", lambda design: design.subset("x1 > 0").pipe(_mean)),
    _members("SurveyDesign", Sample.declare, "data df weights summary collect"),
    Task("`SurveyDesign.post_stratify`, `postStratify`", lambda design: _mean(sv.postStratify(design, "~region"))),
    Task("`SurveyDesign.rake`, `rake`", lambda design: _mean(sv.rake(design, ["~region", "~sex"]))),
    Task("`SurveyDesign.calibrate`, `calibrate`", lambda design: _mean(sv.calibrate(design, "~size + sex"))),
    Task("`trimWeights`", lambda design: _mean(sv.trimWeights(design, upper=12))),
    Task("`stack_designs`", lambda design: _mean(sv.stack_designs({"first": design, "second": design}))),
    Task("`multiframe`", lambda design: _mean(sv.multiframe([design] * 2, ["~I(x1 < 99) + I(x2 < 99)"] * 2))),
    Task("`LoglinearEstimates.update`", lambda fit: fit.update("~.^2"), _on(_loglinear)),
    Task(
        "`LoglinearEstimates.anova`, `LoglinearEstimates.wald_test`, `LoglinearEstimates.fitted`, "
        "`LoglinearEstimates.plot`",
        lambda fit: (fit.anova(), fit.wald_test("~race"), fit.fitted(), fit.plot(Figure().subplots())),
        _on(_loglinear),
    ),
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
]

_WITHOUT_DESIGN = [
    Task("`twophase`", lambda sample: _mean(_two_phases(sample)), _whole),
    Task("`SurveyDesign.as_replicate`, `as_svrepdesign`", lambda design: _mean(_bootstrapped(design)), _clustered),
    _members("SurveyDesign", lambda sample: _bootstrapped(_clustered(sample)), "replicate_weights replication"),
    Task("`allocate`", lambda data: sv.simulate.allocate(data, "~region", 200, variable="~value"), _data),
    Task("`sample_size`", lambda data: sv.simulate.sample_size(0.5, population=data, variable="~value"), _data),
    Task("`Plan.draw`", lambda data: sv.simulate.TwoStage("~area", psus=5, take=10).draw(data, rng=1), _data),
    Task("`compare`", _study, _whole),
    Task("`BinnedTable.density`, `BinnedTable.hist`", lambda table: (table.density(), table.hist()), _published),
    Task(
        "`join_files`", lambda data: sv.join_files(data[["index", "x1"]], data[["index", "x2"]], on="index"), _numbered
    ),
    Task(
        "`read_survey`, fixed width",
        lambda path: sv.read_survey(path, layout={"region": (1, 2), "weight": (3, 12)}),
        lambda sample: sample.file(".dat", _fixed_width),
        500,
    ),
    Task(
        "`read_survey`, zipped text with types",
        lambda path: sv.read_survey(path, dtype={"region": str}),
        lambda sample: sample.file(".csv.zip", lambda data, path: data.to_csv(path, index=False)),
        500,
    ),
]


def _censored(design):
    return sv.svysurvreg(f"{_SURVIVAL} ~ {_COVARIATES}", design, dist="gaussian")


def _normal(y, mean, spread):
    return -(((y - mean) / np.exp(spread)) ** 2) / 2 - spread


def _means(design, by):
    return sv.svymean("~value", design, by=by)


#: Each is run on the whole sample too, where `by` is None.
_BY_DOMAIN = [
    *(
        _by_domain(function, "~value")
        for function in [
            *(sv.svymean, sv.svytotal, sv.svyvar, sv.unwtd_count, sv.svyquantile, sv.svycdf, sv.svydensity, sv.svyhist),
            *(sv.svygini, sv.svyqsr, sv.svyinequality, sv.svylorenz, sv.svypoverty),
        ]
    ),
    _by_domain(sv.svymean, "~value", aux="~size", method="ratio"),
    _by_domain(sv.svycdf, "~value", aux="~size", at=[20, 25, 30]),
    _by_domain(sv.svyratio, "~value", "~size"),
    _by_domain(sv.svyciprop, "~ill"),
    _by_domain(sv.svycorr, "~x1 + x2 + value"),
    _by_domain(sv.svycralpha, "~value + size + x1"),
    _by_domain(sv.svykappa, "~I(value > 25) + I(size > 25)"),
    _by_domain(sv.svyprcomp, "~value + size + x1", scale=True),
    _by_domain(sv.svyloglin, "~sex + grade"),
    _by_domain(sv.svytable, "~race + sex"),
    _by_domain(sv.svysummary, "~x1 + ill + race"),
    _by_domain(sv.svyqdiff, "value ~ sex"),
    _by_domain(sv.svydecompose, "value ~ sex", covariates="~x1"),
    _by_domain(sv.svyconcentration, "~value", rank="~size"),
    _by_domain(sv.svysmooth, "value ~ x1"),
    _by_domain(sv.svyglm, "value ~ x1 + sex"),
    _by_domain(sv.svyglm, "ill ~ x1 + sex", family="quasibinomial"),
    _by_domain(sv.svyolr, "grade ~ x1"),
    _by_domain(sv.svymultinom, "grade ~ x1"),
    _by_domain(sv.svyrq, "value ~ x1"),
    _by_domain(sv.svynls, "value ~ a * exp(b * x1)", start={"a": 25, "b": 0}),
    _by_domain(sv.svyivreg, "value ~ x1 | I(x1 > 0)"),
    _by_domain(sv.svymle, _normal, formulas={"mean": "x2 ~ x1", "spread": "~1"}),
    _by_domain(sv.svysurvreg, f"{_SURVIVAL} ~ x1"),
    _by_domain(sv.svycoxph, f"{_SURVIVAL} ~ x1"),
    _by_domain(sv.svykm, f"{_SURVIVAL} ~ 1"),
    _by_domain(sv.svystat, _own_mean, influence=_own_influence),
    _by_domain(sv.svystat, _own_mean, rng=1),
    Task("`withReplicates`", lambda design, by: sv.withReplicates(design, _own_total, by=by, rng=1)),
    Task("`svyby`", lambda design, by: sv.svyby("~value", by or "~sex", design, sv.svymean)),
    Task("`svybys`", lambda design, by: sv.svybys("~value", "~sex + race", design, sv.svymean, by=by)),
    Task("`svydomaincdf`", lambda design, by: sv.svydomaincdf("~value", design, by=by or "~sex", at=[20, 25, 30])),
    Task(
        "`svyindicators`, `IndicatorEstimates.to_frame`, `IndicatorEstimates.deff`",
        lambda design, by: sv.svyindicators("~value", design, by=by, deff=True).to_frame(),
    ),
    Task(
        "`svycontrast` of quartiles",
        lambda design, by: sv.svycontrast(sv.svyquantile("~value", design, by=by), "`0.75` - `0.25`", by=by),
    ),
    Task("`ModelEstimates.margins`", lambda fit, by: fit.margins("~race", by=by), _on(_logistic)),
    Task("`ModelEstimates.effects`", lambda fit, by: fit.effects("~x1", by=by), _on(_logistic)),
    Task("`SurveyDesign.trim_weights`", lambda design, by: _mean(design.trim_weights(upper=12, by=by))),
    Task("`svystandardize`", lambda design, by: _mean(sv.svystandardize(design, "~sex", by, [0.5, 0.5]))),
    Task("`MIcombine`, `withMI`", lambda design, by: sv.withMI([design] * 3, lambda each: _means(each, by))),
    Task(
        "`withPV`",
        lambda design, by: sv.withPV({"v": ["x1", "x2"]}, design, lambda each: sv.svymean("~v", each, by=by)),
    ),
    Task("`Estimates.vcov` of medians", lambda design, by: sv.svyquantile("~value", design, 0.5, by=by).vcov()),
    Task("`Estimates.summary` of means", lambda design, by: str(_means(design, by).summary())),
    Task("`Estimates.plot` of means", lambda design, by: _means(design, by).plot(_axes())),
    Task("`Estimates.deff`", lambda design, by: sv.svymean("~value", design, by=by, deff=True).deff),
    Task("`TableEstimates.table`", lambda design, by: sv.svytable("~race + sex", design, by=by).table()),
    Task("`QuantileEstimates.plot`", lambda design, by: sv.svyquantile("~value", design, by=by).plot(_axes())),
]

_MODELS = [
    Task("`GLMEstimates.predict`", lambda fit: fit.predict(), _on(_logistic)),
    Task("`svyglm`, negative binomial", lambda design: sv.svyglm("visits ~ x1", design, family="negative_binomial")),
    Task("`SurvregEstimates.predict`", lambda fit: fit.predict(), _on(_censored)),
    Task("`LikelihoodEstimates.residuals`", lambda fit: fit.residuals(), _on(_censored)),
    Task("`svylogrank`", lambda design: sv.svylogrank(f"{_SURVIVAL} ~ race", design)),
    Task("`AIC`", sv.AIC, _on(_logistic)),
    Task("`anova`", sv.anova, _on(_logistic)),
    Task("`psrsq`", sv.psrsq, _on(_logistic)),
    Task("`regTermTest`", lambda fit: sv.regTermTest(fit, "~race", method="LRT"), _on(_logistic)),
    Task("`svypredmeans`", lambda fit: sv.svypredmeans(fit, "~sex"), _on(_logistic)),
    Task("`model_table`", lambda fit: sv.model_table(fit).to_markdown(), _on(_logistic)),
    Task("`margins` of an ordinal model", lambda fit: fit.margins("~race").to_frame(), _on(_ordinal)),
    Task("`margins` of a Cox model", lambda fit: fit.margins("~race", times=[1]).to_frame(), _on(_cox)),
    Task("`ModelEstimates.fitted`", lambda fit: fit.fitted(), _on(_multinomial)),
    Task("`ModelEstimates.residuals`", lambda fit: fit.residuals(), _on(lambda design: sv.svyrq("value ~ x1", design))),
    Task("`GLMEstimates.residuals`", lambda fit: fit.residuals(), _on(_logistic)),
    Task("`CoxEstimates.residuals`", lambda fit: fit.residuals(), _on(_cox)),
    Task(
        "`CoxEstimates.predict` of curves", lambda fit: fit.predict(_NEW_ROWS, type="curve").to_frame(), _on(_cox), 4000
    ),
    Task(
        "`ModelEstimates.predict` and `PredictedEstimates.to_frame`, for every row",
        lambda given: given[0].predict(given[1]).to_frame(),
        lambda sample: (_multinomial(sample.design), sample.data),
        500,
    ),
    Task(
        "`PredictedEstimates.band`",
        lambda curve: curve.band(x="x1", rng=1),
        _on(lambda design: _linear(design).predict(_NEW_ROWS)),
    ),
]

#: A curve at every jump has as many estimates as the sample has rows.
_CURVES = [
    Task("`svysmooth` of a quantile", lambda design: sv.svysmooth("value ~ x1", design, "quantreg")),
    Task(
        "`SmoothEstimates.plot`",
        lambda curve: curve.plot(_axes()),
        _on(lambda design: sv.svysmooth("value ~ x1", design)),
    ),
    _members("Estimates", _on(_cdf), "estimate se confint notes to_frame"),
    _members("DensityEstimates", _on(_binned), "bandwidth design_effects diagnostics"),
    Task("`DensityEstimates.quantile`", lambda density: density.quantile(0.5), _on(_density)),
    Task("`DensityEstimates.plot`", lambda density: density.plot(_axes()), _on(_density)),
    Task(
        "`CurveHypothesis.band`, `CurveHypothesis.plot`",
        lambda test: (test.band(), test.plot(_axes())),
        _on(lambda design: sv.svycdftest("value ~ sex", design, rng=1)),
    ),
    Task("`band` of a CDF", lambda cdf: cdf.band(rng=1), _on(_cdf)),
    Task("`CDFEstimates.quantile`", lambda cdf: cdf.quantile(0.5), _on(_cdf)),
    Task("`CDFEstimates.mean`", lambda cdf: cdf.mean().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.gini`", lambda cdf: cdf.gini().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.inequality`", lambda cdf: cdf.inequality().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.lorenz`", lambda cdf: cdf.lorenz().to_frame(), _on(_cdf)),
    Task("`CDFEstimates.poverty`", lambda cdf: cdf.poverty().to_frame(), _on(_cdf)),
    Task("`LorenzEstimates.band`", lambda curve: curve.band(rng=1), _on(lambda design: sv.svylorenz("~value", design))),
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
        lambda cdf: [read(cdf) for read in (sv.coef, sv.SE, sv.cv, sv.confint)],
        _on(_cdf),
    ),
    Task("`vcov`", sv.vcov, _on(lambda design: sv.svycdf("~value", design, at=np.arange(15, 35)))),
    Task("`Estimates.test`", lambda cdf: cdf.test(0.5), _on(_cdf), 500),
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
    *_BY_DOMAIN,
    *_FUNCTIONS,
    *_WITH_FRAMES,
    *_DESIGNS,
    *_MODELS,
    *_CURVES,
    *(replace(task, uses_design=False) for task in [*_WITHOUT_DESIGN, *_EXPORTS]),
]

#: These read only a few numbers that are already made, give example data of a fixed size, or only refuse.
NOT_BY_ROW = {
    "": "deff describe load names schools_design simulate_health_survey",
    "Comparison": "conditional_bias estimates overall plot summary to_frame",
    "Diagnosis": "measures plot summary to_frame",
    "DomainEstimates": "plot_residuals",
    "HealthSurvey": "design population sample",
    "Poisson": "size",
    "TwoStage": "strata",
    "CrossTable": "cells notes reliability summary to_frame",
    "GLMEstimates": "theta",
    "Hypothesis": "confint estimate plot se summary test to_frame vcov",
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
    "LorenzEstimates": "dominance plot",
}


def public():
    """The public functions and members, by name. A member goes by the class that defines it."""
    found = {}
    for module in [sv, sv.simulate, sv.datasets, sv.results]:
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                found[name] = thing
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                found |= {
                    f"{_definer(thing, member)}.{member}": getattr(thing, member)
                    for member in dir(thing)
                    if member[0] != "_" and member not in dir(tuple)
                }
    return found


def _definer(owner, member):
    return next(base.__name__ for base in owner.__mro__ if member in vars(base))


def _as_defined(name):
    """A task may name a member by any result that inherits it."""
    owner, _, member = name.rpartition(".")
    if owner in sv.results.__all__:
        return f"{_definer(getattr(sv.results, owner), member)}.{member}"
    return name


def _named_by(tasks):
    return {_as_defined(name) for task in tasks for name in re.findall(r"`(.+?)`", task.name)}


def left_out():
    """Those that have no task, and are not listed as needing none."""
    exempt = {
        _as_defined(f"{owner}.{name}".lstrip(".")) for owner, names in NOT_BY_ROW.items() for name in names.split()
    }
    return sorted(public().keys() - _named_by(TASKS) - exempt)


def left_out_by_domain():
    """Those that take `by=`, and have no task that is run by domains."""
    take_by = {
        name for name, thing in public().items() if callable(thing) and "by" in inspect.signature(thing).parameters
    }
    return sorted(take_by - _named_by(task for task in TASKS if task.is_by_domain))
