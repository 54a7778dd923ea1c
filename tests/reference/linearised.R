# Writes linearised.jsonl. Run from this folder.
source("designs.R")

for (d in c("srs", "strat", "clus1", "clus2")) {
  simple(d, "svymean", "~api00 + api99")
  simple(d, "svytotal", "~enroll + stype")
  ratio(d, "~api.stu", "~enroll")
  domains(d, "svymean", "~api00", "~stype")
  cdf(d, "api00", c(500, 650, 800))
  quantiles(d, "~api00", c(0.25, 0.5, 0.75))
}
simple("hospital", "svytotal", "~births")
simple("nhanes2", "svymean", "~zinc + highlead")
simple("nhanes2", "svymean", "~factor(race)", subset = "region == 2")
quantiles("nhanes2", "~zinc", c(0.1, 0.5, 0.9))
simple("clus2", "svymean", "~log(api00) + I(api99^2) + I(enroll > 400)")
simple("clus2", "svymean", "~interaction(stype, awards)")

for (d in c("weighted", "clustered", "fractions", "three_stage", "two_strata", "ht", "yg", "poisson")) {
  simple(d, "svymean", "~y + kind")
  simple(d, "svytotal", "~y + x")
  cdf(d, "y", c(35, 42, 50))
  every_jump(d, "count")
  simple(d, "svytotal", "~y", subset = "zone == 'north'")
}
for (d in c("weighted", "clustered", "three_stage")) {
  simple(d, "svymean", "~gappy", subset = "sex == 'f' & x > 10")
  domains(d, "svytotal", "~y", "~zone")
  every_jump(d, "gappy", subset = "kind != 'a'")
  for (fun in c("svymean", "svytotal")) for (deff in list(TRUE, "replace")) {
    store(d, fun, "~gappy", function(d) list(deff = deff(get(fun)(~gappy, d, na.rm = TRUE, deff = deff))), deff = deff)
  }
  store(d, "svymean", "~y", function(d) {
    limits <- confint(svymean(~y, d), df = degf(d))
    list(lower = limits[, 1], upper = limits[, 2], df = degf(d))
  }, subset = "zone == 'north'")
}

for (d in c("lonely", "lonely_fpc")) for (rule in c("remove", "certainty", "adjust", "average")) {
  for (condition in list(NULL, "zone == 'north'", "stratum != 5 & stratum != 6")) {
    simple(d, "svytotal", "~y + gappy", lonely = rule, subset = condition)
    simple(d, "svymean", "~y", lonely = rule, subset = condition)
  }
  every_jump(d, "count", lonely = rule, subset = "zone == 'north'")
  quantiles(d, "~y", 0.5, lonely = rule)
}

for (rule in c("math", "school", "shahvaish", paste0("hf", 1:9))) {
  quantiles("clustered", "~y", c(0.3, 0.5, 0.7), rule)
  quantiles("weighted", "~gappy", c(0.2, 0.55), rule, subset = "sex == 'm'")
}
for (type in c("mean", "beta", "xlogit", "asin")) {
  quantiles("three_stage", "~y", c(0.02, 0.25, 0.5, 0.9), type = type)
  quantiles("clustered", "~gappy", c(0.4, 0.6), "hf7", type, subset = "zone == 'north'")
  quantiles("strat", "~api00", c(0.1, 0.5), type = type)
}
for (type in c("logit", "beta")) store("clus2", "svycdf", "api00", function(d) {
  limits <- confint(svyciprop(~I(api00 <= 600), d, method = sub("logit", "xlogit", type)))
  list(lower = limits[1], upper = limits[2])
}, at = 600, interval_type = type)

cuts <- c(500, 600, 700)
for (d in c("srs", "strat", "clus2")) for (condition in list(NULL, "stype == 'E'")) {
  counts <- as.data.frame(table(class = cut(apipop$api99, c(-Inf, cuts, Inf))))
  whole <- postStratify(update(designs[[d]], class = cut(api99, c(-Inf, cuts, Inf))), ~class, counts)
  store(d, "svycdf", "api00", function(d) moments(indicators(in_domain(whole, condition), "api00", c(550, 650, 750))),
        subset = condition, at = c(550, 650, 750), aux = "~api99", poststrata = cuts)
}

at <- c(30, 40, 45, 60)
edges <- seq(15, 95, 10)
for (d in c("weighted", "three_stage", "yg")) {
  y <- model.frame(designs[[d]])$y
  bins <- outer(findInterval(y, edges), 1:8, "==") + 0
  store(d, "svydensity", "y", function(d) moments(svymean(dnorm(outer(y, at, "-"), sd = 3), d)), at = at, bandwidth = 3)
  store(d, "svydensity", "y", function(d) moments(svymean(pmax(1 - (outer(y, at, "-") / 6)^2, 0) / 8, d)),
        at = at, bandwidth = 6, kernel = "epanechnikov")
  store(d, "svydensity", "y", function(d) moments(svymean(bins %*% dnorm(outer(edges[-1] - 5, at, "-"), sd = 8), d)),
        at = at, binned = TRUE, bins = edges)
  store(d, "svyhist", "y", function(d) moments(svymean(bins / 10, d)), bins = edges)
}
write_cases("linearised.jsonl")
