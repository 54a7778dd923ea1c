# The designs of the stored cases, and the code that runs a case. designs.py builds the same designs.
suppressMessages(library(survey))
stopifnot(packageVersion("survey") == "4.5")
options(survey.use_rcpp = FALSE)  # the compiled path is off by up to 2e-6 in some three-stage covariances
data(api)
data(hospital)
nhanes2 <- read.csv("../../pysvydesign/datasets/data/nhanes2.csv.gz")
full <- read.csv("sample.csv", stringsAsFactors = TRUE)
plain <- subset(full, stratum <= 4)
hajek_joint <- function(p) {
  joint <- outer(p, p) * (1 - outer(1 - p, 1 - p) / sum(1 - p))
  diag(joint) <- p
  joint
}
pairwise <- function(form) {
  svydesign(~1, probs = ~prob, data = plain, pps = ppsmat(hajek_joint(plain$prob), tolerance = 0), variance = form)
}
designs <- list(
  srs = svydesign(~1, fpc = ~fpc, data = apisrs),
  strat = svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
  clus1 = svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1),
  clus2 = svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2),
  hospital = svydesign(~hospno, strata = ~oblevel, weights = ~weighta, fpc = ~tothosp, data = hospital),
  nhanes2 = svydesign(~psuid, strata = ~stratid, weights = ~finalwgt, nest = TRUE, data = nhanes2),
  weighted = svydesign(~1, weights = ~w, data = plain),
  clustered = svydesign(~psu + home, strata = ~stratum, weights = ~w, nest = TRUE, data = plain),
  fractions = svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~f1, nest = TRUE, data = plain),
  three_stage = svydesign(~psu + home + person, strata = ~stratum, fpc = ~N1 + N2 + N3, nest = TRUE, data = plain),
  two_strata = svydesign(~psu + home, strata = ~stratum + half, fpc = ~N1 + N2, nest = TRUE, data = plain),
  ht = pairwise("HT"),
  yg = pairwise("YG"),
  poisson = svydesign(~1, probs = ~prob, data = plain, pps = poisson_sampling(plain$prob)),
  lonely = svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = full),
  lonely_fpc = svydesign(~psu + home, strata = ~stratum, weights = ~w, fpc = ~N1 + N2, nest = TRUE, data = full)
)

# Replicates read from columns: smooth made-up factors, one of them negative, that Python can compute too.
factors <- outer(seq_len(nrow(plain)), 1:16, function(row, r) 1 + 0.7 * sin(row * r + r^2))
factors[3, 2] <- -0.2
read <- function(type, ...) {
  suppressWarnings(svrepdesign(data = plain, weights = ~w, repweights = factors * plain$w, type = type, ...))
}
make <- function(design, ...) suppressWarnings(as.svrepdesign(designs[[design]], ...))
designs <- c(designs, list(
  BRR = read("BRR"), Fay = read("Fay", rho = 0.3), JK1 = read("JK1", scale = 15 / 16), JK2 = read("JK2"),
  JKn = read("JKn", scale = 1, rscales = (1:16) / 17.5, mse = TRUE), bootstrap = read("bootstrap"),
  sdr = read("successive-difference"), ACS = read("ACS"), other = read("other", scale = 0.2, rscales = c(0, rep(1.5, 15))),
  uncombined = svrepdesign(data = plain, weights = ~w, repweights = factors, type = "BRR", combined.weights = FALSE),
  clus1_jk = make("clus1", type = "JK1"), strat_jk = make("strat", type = "JKn"),
  fractions_jk = make("fractions", type = "JKn", mse = TRUE)
))

by_type <- as.data.frame(table(stype = apipop$stype))
by_target <- as.data.frame(table(sch.wide = apipop$sch.wide))
known <- colSums(model.matrix(~stype + api99, apipop))
tight <- function(...) calibrate(..., epsilon = 1e-12, maxit = 500)
for (base in c("clus1", "clus2", "strat", "clus1_jk")) {
  d <- designs[[base]]
  designs[paste0(base, c("_post", "_linear", "_raking", "_logit", "_bounded", "_raked"))] <- list(
    postStratify(d, ~stype, by_type),
    calibrate(d, ~stype + api99, known),
    tight(d, ~stype + api99, known, calfun = "raking"),
    tight(d, ~stype + api99, known, calfun = "logit", bounds = c(0.1, 4)),
    tight(d, ~sch.wide + api99, colSums(model.matrix(~sch.wide + api99, apipop)), bounds = switch(base, strat = c(0.97, 1.03), clus1_jk = c(0.45, 2), c(0.6, 1.6))),
    # R's own rake() only approximates the linearised variance; this is the same estimator with the exact one.
    tight(d, ~stype + sch.wide, colSums(model.matrix(~stype + sch.wide, apipop)), calfun = "raking")
  )
}
designs$interacted <- calibrate(designs$srs, ~stype * api99, colSums(model.matrix(~stype * api99, apipop)))
designs$no_intercept <- calibrate(designs$srs, ~api99 - 1, sum(apipop$api99))
designs$trimmed <- trimWeights(designs$clus2, lower = 20, upper = 120, strict = TRUE)
designs$post_trimmed <- trimWeights(designs$clus2_post, upper = 150, strict = TRUE)
designs$subset_post <- postStratify(subset(designs$srs, stype != "H"), ~stype, by_type[-2, ])
designs$ACS_post <- postStratify(designs$ACS, ~sex + kind, data.frame(expand.grid(sex = c("f", "m"), kind = c("a", "b", "c")), Freq = 1:6 * 120))
designs$lonely_post <- postStratify(designs$lonely, ~sex, data.frame(sex = c("f", "m"), Freq = c(1400, 1500)))

cases <- list()
flat <- function(x) I(unname(as.vector(x)))
form <- function(text) as.formula(text)

in_domain <- function(design, condition) {
  if (is.null(condition)) design else eval(bquote(subset(design, .(str2lang(condition)))))
}

# Stores what `run` gives for one call of our function `fun`, whose arguments are `args` and then `...`.
# `then` names a step to take on the result, with its arguments.
store <- function(design, fun, args, run, subset = NULL, lonely = "fail", tolerance = 1e-8, then = NULL, ...) {
  options(survey.lonely.psu = lonely)
  expected <- suppressWarnings(run(in_domain(designs[[design]], subset)))
  cases[[length(cases) + 1]] <<- list(design = design, lonely = lonely, subset = subset, fun = fun, args = as.list(args),
                                      options = list(...), then = then, tolerance = tolerance, expected = lapply(expected, flat))
}
moments <- function(fit) list(estimate = coef(fit), se = SE(fit), vcov = as.matrix(vcov(fit)))

simple <- function(design, fun, formula, ...) {
  store(design, fun, formula, function(d) moments(get(fun)(form(formula), d, na.rm = TRUE)), ...)
}
ratio <- function(design, above, below, ...) {
  store(design, "svyratio", c(above, below), function(d) moments(svyratio(form(above), form(below), d, na.rm = TRUE)), ...)
}
domains <- function(design, fun, formula, by, ...) {
  store(design, fun, formula, function(d) moments(svyby(form(formula), form(by), d, get(fun), covmat = TRUE)), by = by, ...)
}
indicators <- function(d, variable, at) svymean(outer(model.frame(d)[[variable]], at, "<=") + 0, d, na.rm = TRUE)
cdf <- function(design, variable, at, ...) {
  store(design, "svycdf", variable, function(d) moments(indicators(d, variable, at)), at = I(at), ...)
}
every_jump <- function(design, variable, ...) {
  store(design, "svycdf", variable, function(d) {
    values <- model.frame(d)[[variable]][weights(d, "sampling") != 0]
    moments(indicators(d, variable, sort(unique(values))))[c("estimate", "se")]
  }, ...)
}
quantiles <- function(design, formula, p, qrule = "math", type = "mean", ...) {
  store(design, "svyquantile", formula, function(d) {
    if (qrule == "shahvaish") {  # R's answer depends on the weights' scale, and is the published rule at mean 1
      known <- !is.na(model.frame(d)[[all.vars(form(formula))]])
      d$prob <- d$prob * mean(weights(d)[known])
    }
    fit <- svyquantile(form(formula), d, p, qrule = qrule, interval.type = type, na.rm = TRUE)[[1]]
    list(estimate = fit[, 1], lower = fit[, 2], upper = fit[, 3], se = fit[, 4])
  }, quantiles = I(p), qrule = qrule, interval_type = type, ...)
}
write_cases <- function(file) {
  writeLines(sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(14), null = "null", na = "null"), file)
}
