# Writes from_r.json, for test_smoothing.py and ../design/test_multiframe.py. Run it in this folder.
suppressMessages(library(survey))
stopifnot(packageVersion("survey") == "4.5")
data(api)
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
known <- colSums(model.matrix(~stype + api99, apipop))
designs <- list(clus1 = clustered, clus1_jk = as.svrepdesign(clustered, type = "JK1"), clus1_linear = calibrate(clustered, ~stype + api99, known))
both <- function(found) unname(c(coef(found), SE(found)))

# svysmooth has no errors, so they come from the local line as a function of five totals.
line_at <- function(t, design) {
  design <- eval(bquote(update(design, u = (meals - .(t)) / 12)))
  design <- update(design, a = dnorm(u), b = dnorm(u) * u, g = dnorm(u) * u^2, p = dnorm(u) * api00, q = dnorm(u) * u * api00)
  both(svycontrast(svytotal(~a + b + g + p + q, design, return.replicates = inherits(design, "svyrep.design")), quote((g * p - b * q) / (a * g - b^2))))
}
smooth <- lapply(designs, function(design) {
  # A fine grid, since R moves each row down to a point of it.
  mean <- svysmooth(api00 ~ meals, design, bandwidth = 12, ngrid = 20001)[[1]]
  density <- svysmooth(~api00, design, bandwidth = 30, ngrid = 20001)[[1]]
  quantile <- svysmooth(api00 ~ meals, design, method = "quantreg", quantile = 0.7, df = 5)[[1]]
  at <- c(min(apiclus1$meals), 10, 35, 60, max(apiclus1$meals))
  list(
    at = at, mean = approx(mean$x, mean$y, at, rule = 2)$y, line = sapply(at, line_at, design),
    density = approx(density$x, density$y, c(550, 650, 750))$y,
    quantile_at = quantile$x[seq(1, 100, 11)], quantile = as.vector(quantile$y)[seq(1, 100, 11)]
  )
})

# The second frame lists the elementary schools.
elementary <- subset(apistrat, stype == "E")
second <- svydesign(~1, fpc = ~fpc, data = elementary)
hajek <- function(data) {
  p <- 1 / data$pw
  joint <- outer(p, p) * (1 - outer(1 - p, 1 - p) / sum(1 - p))
  diag(joint) <- p
  svydesign(~1, probs = p, data = data, pps = ppsmat(joint, tolerance = 0))
}
# multiframe takes sampling fractions from the weights, so these agree with the fpc.
pairs <- list(clustered = list(svydesign(~dnum, fpc = ~fpc, data = apiclus1), second), pairwise = list(hajek(apiclus1), hajek(elementary)))
inside <- list(cbind(1, apiclus1$stype == "E"), matrix(1, 100, 2))
frames <- lapply(pairs, function(pair) {
  chances <- lapply(inside, function(m) m %*% diag(sapply(pair, function(design) weights(design)[1])))
  made <- list(default = multiframe(pair, inside), theta = multiframe(pair, inside, theta = 0.2), expected = multiframe(pair, chances, "expected"))
  lapply(made, function(design) c(both(svytotal(~enroll, design)), both(svymean(~api00, design))))
})

# It refuses replicates and overlooks a calibration, so there a total is added up from the frames' parts.
parts <- lapply(designs, function(design) {
  first <- svytotal(~I(enroll * ifelse(stype == "E", 0.2, 1)), design)
  other <- svytotal(~I(enroll * 0.8), second)
  unname(c(coef(first) + coef(other), sqrt(SE(first)^2 + SE(other)^2)))
})

nhanes2 <- read.csv("../../pysvydesign/datasets/data/nhanes2.csv.gz")
nhanes2$stratid <- nhanes2$stratid + 100  # R sorts the strata as text
nhanes2$psu <- 10 * nhanes2$stratid + nhanes2$psuid
paired <- svydesign(~psu, strata = ~stratid, weights = ~finalwgt, data = nhanes2[order(nhanes2$psu), ])
sylvester <- Reduce(kronecker, rep(list(matrix(c(1, 1, 1, -1), 2)), 6))
brr <- as.svrepdesign(paired, type = "BRR", hadamard.matrix = sylvester)
halves <- list(
  BRR = brr, Fay = as.svrepdesign(paired, type = "Fay", fay.rho = 0.3, hadamard.matrix = sylvester),
  calibrated = calibrate(brr, ~highbp, c(1.2e8, 4e7))
)
halves <- lapply(halves, function(design) both(svymean(~zinc, design, na.rm = TRUE)))
jsonlite::write_json(list(smooth = smooth, frames = frames, parts = parts, halves = halves), "from_r.json", digits = 12)
