# Rscript from_r.R, in this folder. Writes from_r.csv.
setwd("../reference")
source("designs.R")
found <- list()
keep <- function(design, name, values) {
  found[[paste(design, name)]] <<- data.frame(design = design, name = name, value = sprintf("%.13g", as.numeric(values)))
}
items <- ~api99 + api00 + meals + ell
pairs <- which(lower.tri(diag(4), diag = TRUE))
turned <- function(vectors) apply(vectors, 2, function(v) v * sign(v[which.max(abs(v))]))
summaries <- function(covariance, full = covariance) {
  along <- function(vectors, matrix) sweep(vectors, 2, sign(colSums(vectors * turned(eigen(matrix)$vectors))), `*`)
  plain <- eigen(covariance)
  scaled <- eigen(cov2cor(covariance))
  c(plain$values, along(plain$vectors, full), scaled$values, along(scaled$vectors, cov2cor(full)), scaled$values / 4,
    4 / 3 * (1 - sum(diag(covariance)) / sum(covariance)))
}
# R gives these no errors. They come from its replicates, or from svyvar's covariance and numerical slopes.
errors <- function(design) {
  moments <- svyvar(items, design)
  if (inherits(design, "svyrep.design")) {
    return(SE(withReplicates(design, function(w, data) {
      x <- scale(as.matrix(data[all.vars(items)]), colSums(data[all.vars(items)] * w) / sum(w), FALSE)
      summaries(crossprod(x, x * w) / sum(w) * nrow(x) / (nrow(x) - 1), matrix(moments, 4))
    })))
  }
  slopes <- sapply(pairs, function(place) {
    step <- replace(matrix(0, 4, 4), place, 1e-3)
    step <- pmax(step, t(step))
    (summaries(matrix(moments, 4) + step) - summaries(matrix(moments, 4) - step)) / 2e-3
  })
  sqrt(diag(slopes %*% vcov(moments)[pairs, pairs] %*% t(slopes)))
}

for (name in c("clus1", "clus2", "clus1_jk", "strat_jk", "clus1_linear")) {
  d <- update(designs[[name]], before = cut(api99, c(0, 550, 700, 1000)), after = cut(api00, c(0, 550, 700, 1000)))
  keep(name, "alpha", svycralpha(items, d))
  keep(name, "summaries", summaries(matrix(svyvar(items, d), 4)))
  keep(name, "errors", errors(d))
  keep(name, "svybys", unlist(lapply(svybys(~api00, ~stype + awards, d, svymean), function(each) c(coef(each), SE(each)))))
  kappa <- svykappa(~comp.imp + sch.wide, d)
  keep(name, "kappa", c(coef(kappa), SE(kappa)))
  cells <- svymean(~interaction(before, after), d)
  p <- matrix(sprintf("`%s`", names(coef(cells))), 3)
  apart <- outer(1:3, 1:3, "-")^2
  chance <- outer(apply(p, 1, paste, collapse = "+"), apply(p, 2, paste, collapse = "+"), sprintf, fmt = "(%s)*(%s)")
  weighted <- svycontrast(cells, str2lang(sprintf("1 - (%s) / (%s)", paste(apart, p, sep = "*", collapse = "+"),
                                                  paste(apart, chance, sep = "*", collapse = "+"))))
  keep(name, "quadratic kappa", c(coef(weighted), SE(weighted)))

  main <- svyloglin(~stype + comp.imp + before, d)
  models <- list(main = main, pair = update(main, ~. + stype:comp.imp),
                 scored = update(main, ~. + as.numeric(stype):as.numeric(before)))
  for (model in names(models)) keep(name, model, c(coef(models[[model]]), SE(models[[model]])))
  for (model in c("pair", "scored")) {
    test <- anova(main, models[[model]])
    keep(name, paste("anova", model), c(test$dev$dev, test$dev$p[2], test$score$chisq, test$score$p[2]))
  }
  keep(name, "wald", regTermTest(models$pair, ~stype:comp.imp)$p)
  keep(name, "deviance", deviance(main))
  keep(name, "svychisq", svychisq(~stype + comp.imp, d)$p.value)
}
# With equal weights, where centring the rows before or after weighting them is the same.
for (name in c("clus1", "clus1_jk")) {
  components <- svyprcomp(items, designs[[name]], scale. = TRUE, scores = TRUE)
  keep(name, "svyprcomp", c(components$sdev, turned(components$rotation), abs(components$x[1:2, ])))
}
for (name in c("clus2", "clus1_linear")) {
  components <- svyprcomp(items, designs[[name]], center = FALSE)
  keep(name, "uncentred", c(components$sdev, turned(components$rotation)))
}
write.csv(do.call(rbind, found), "../multivariate/from_r.csv", row.names = FALSE, quote = FALSE)
