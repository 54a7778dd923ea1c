# Writes replicates.jsonl: replicate and calibrated designs. Run export_replicates.py, then this, from this folder.
source("designs.R")

for (d in c("BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "sdr", "ACS", "other", "uncombined", "fractions_jk", "ACS_post")) {
  simple(d, "svymean", "~gappy + kind")
  simple(d, "svytotal", "~y", subset = "zone == 'north'")
  quantiles(d, "~y", c(0.25, 0.5))
}
for (d in c("Fay", "ACS", "other", "fractions_jk")) {
  ratio(d, "~y", "~x")
  domains(d, "svymean", "~y", "~sex")
  every_jump(d, "count")
  cdf(d, "y", c(40, 50), subset = "sex == 'f'")
}
quantiles("clus1_jk", "~api00", c(0.3, 0.5), type = "xlogit")
quantiles("strat_jk", "~api00", c(0.3, 0.5), type = "beta")
for (rule in c("math", "hf7")) quantiles("fractions_jk", "~y", c(0.3, 0.5), rule, "quantile")

for (base in c("clus1", "clus2", "strat", "clus1_jk")) for (how in c("post", "linear", "raking", "logit", "bounded", "raked")) {
  d <- paste0(base, "_", how)
  close <- if (how %in% c("post", "linear")) 1e-8 else 1e-6
  simple(d, "svytotal", "~api00 + api.stu", tolerance = close)
  simple(d, "svymean", "~api00", subset = "meals > 30", tolerance = close)
}
for (d in c("clus2_post", "clus2_raking", "strat_linear", "clus1_jk_post")) {
  quantiles(d, "~api00", c(0.25, 0.6), tolerance = if (d == "clus2_raking") 1e-6 else 1e-8)
  every_jump(d, "ell", tolerance = if (d == "clus2_raking") 1e-6 else 1e-8)
}
for (d in c("interacted", "no_intercept", "trimmed", "post_trimmed", "subset_post")) simple(d, "svytotal", "~api00")
for (rule in c("adjust", "average")) {
  simple("lonely_post", "svytotal", "~y", lonely = rule, subset = "zone == 'north'")
  every_jump("lonely_post", "count", lonely = rule)
}
for (base in c("clus1", "clus1_jk")) store(paste0(base, "_raked"), "svymean", "~api00", function(d) {
  fit <- svymean(~api00, rake(designs[[base]], list(~stype, ~sch.wide), list(by_type, by_target), list(maxit = 500, epsilon = 1e-12)))
  if (base == "clus1") list(estimate = coef(fit)) else moments(fit)
}, tolerance = 1e-6)

# Replicates that we made and exported (export_replicates.py), as R reads them.
exported <- jsonlite::fromJSON("exported.json")
for (name in names(exported)) {
  own <- exported[[name]]
  designs[[name]] <- svrepdesign(data = plain, weights = own$weights, repweights = own$repweights, type = "other",
                                 scale = own$scale, rscales = own$rscales, mse = own$mse)
  simple(name, "svymean", "~y + kind")
}
write_cases("replicates.jsonl")
