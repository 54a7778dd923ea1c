# Writes score.csv: R's score intervals for quantiles. Run from this folder.
source("designs.R")
rows <- lapply(c("srs", "strat", "clus1", "clus2"), function(name) {
  p <- c(0.25, 0.5, 0.75)
  fit <- svyquantile(~api00, designs[[name]], p, interval.type = "score")[[1]]
  data.frame(design = name, p = p, lower = fit[, 2], upper = fit[, 3])
})
write.csv(do.call(rbind, rows), "score.csv", row.names = FALSE)
