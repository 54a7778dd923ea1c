# Writes likelihoods.csv. From the repository's root, with AER: Rscript tests/models/from_r/likelihoods.R
suppressMessages({library(survey); library(survival)})
options(survey.replicates.mse = FALSE)
data(api)
found <- list()
keep <- function(name, estimate, se = NA) {
  found[[paste(name, kind)]] <<- data.frame(case = name, design = kind, estimate = as.vector(estimate), se = as.vector(se))
}

# A score stands in for a time. Some are known only to lie in a bracket, or beyond its end.
rows <- transform(apiclus1, bracket = floor(api00 / 50) * 50)
rows$low <- with(rows, ifelse(bracket < 500, NA, ifelse(snum %% 3 == 0, api00, bracket)))
rows$high <- with(rows, ifelse(bracket > 750, NA, ifelse(snum %% 3 == 0, api00, bracket + 50)))
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = rows)
designs <- list(
  clustered = clustered, replicates = as.svrepdesign(clustered, type = "JK1"),
  calibrated = calibrate(clustered, ~stype, c(6194, 755, 1018))
)

spell <- Surv(api00, awards == "Yes") ~ meals + stype
dists <- c("weibull", "exponential", "rayleigh", "lognormal", "loglogistic", "gaussian", "logistic", "extreme", "t")
times <- c(lapply(setNames(nm = dists), function(dist) list(formula = spell, dist = dist)), list(
  "fixed scale" = list(formula = spell, scale = 0.2),
  "t on 8" = list(formula = spell, dist = "t", parms = 8),
  strata = list(formula = Surv(api00, awards == "Yes") ~ meals + strata(stype)),
  tobit = list(formula = Surv(pmax(growth, 10), growth > 10, type = "left") ~ meals, dist = "gaussian"),
  interval = list(formula = Surv(low, high, type = "interval2") ~ meals + offset(ell / 500))
))
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
with_scale <- function(fit) c(coef(fit), if (nrow(fit$var) > length(coef(fit))) log(fit$scale))
normal <- function(x, mean, spread) dnorm(x, mean, exp(spread), log = TRUE)
slopes <- function(x, mean, spread) cbind((x - mean) / exp(2 * spread), (x - mean)^2 / exp(2 * spread) - 1)
fits <- list(
  mle = function(design) svymle(
    normal, slopes, design, list(mean = I(api00 / 100) ~ I(meals / 50) + offset(ell / 100), spread = ~stype),
    start = list(c(8, -2), c(0, 0, 0)), method = "BFGS", control = list(reltol = 1e-16, maxit = 5000)
  ),
  nls = function(design) svynls(
    api00 ~ a * exp(b * meals) + c * (stype == "E"), design, start = c(a = 800, b = -0.005, c = 0),
    control = nls.control(tol = 1e-8)
  ),
  iv = function(design) svyivreg(api00 ~ meals + stype | ell + not.hsg + stype, design)
)
variances <- list(constant = "sqrt", mu = "inverse", "mu^2" = "log", "mu^3" = "1/mu^2")

for (kind in names(designs)) {
  design <- designs[[kind]]
  # Where R has no method for replicates, or a faulty one, each replicate's weights make a design.
  measure <- function(name, fit, estimate = coef) {
    if (kind == "replicates") {
      again <- function(w, data) estimate(fit(svydesign(~1, weights = w[w > 0], data = data[w > 0, ])))
      result <- withReplicates(design, again)
      keep(name, coef(result), SE(result))
    } else {
      result <- fit(design)
      keep(name, estimate(result), sqrt(diag(vcov(result))))
    }
  }
  for (name in names(times)) {
    measure(name, function(d) do.call(svysurvreg, c(times[[name]], list(design = d, control = tight))), with_scale)
  }
  for (name in names(fits)) measure(name, fits[[name]])
  if (kind != "replicates") {
    # With unequal weights, svynls's errors are not svyglm's even for a line. So take svyglm's, on the tangent plane.
    at <- as.list(coef(fits$nls(design)))
    plane <- update(design, da = exp(at$b * meals), db = at$a * meals * exp(at$b * meals), dc = as.numeric(stype == "E"))
    tangent <- svyglm(api00 ~ 0 + da + db + dc, plane)
    keep("nls", unlist(at), SE(tangent))

    # For times between two bounds, svysurvreg's errors are not those of the fit's derivative in each weight. Take those.
    under <- function(w) with_scale(do.call(survreg, c(times$interval, list(data = rows, weights = w, control = tight))))
    w <- weights(design)
    moves <- sapply(seq_along(w), function(i) (under(replace(w, i, w[i] + 0.05)) - under(replace(w, i, w[i] - 0.05))) / 0.1)
    keep("interval", under(w), SE(svytotal(t(moves), design)))
  }
  for (variance in names(variances)) {
    family <- do.call(quasi, list(link = variances[[variance]], variance = variance))
    fit <- svyglm(I(api00 / 600) ~ meals + stype, design, family = family, control = glm.control(1e-14, 100))
    keep(paste("quasi", variance), coef(fit), SE(fit))
  }
  test <- regTermTest(svyglm(api00 ~ meals + stype, design), ~stype, method = "WorkingWald")
  keep("working Wald", c(test$chisq / mean(test$lambda), test$p))
  if (kind == "clustered") {
    fit <- svysurvreg(Surv(api00, awards == "Yes") ~ meals + stype, design, control = tight)
    at <- predict(fit, data.frame(meals = 30, stype = "M"), type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
    keep("quantiles", at$fit, at$se.fit)
  }
}
write.csv(do.call(rbind, found), "tests/models/from_r/likelihoods.csv", row.names = FALSE)
