# Times R survey on a CSV file. With a second file, the population, it times the small poststratified problem.
suppressMessages(library(survey))
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1], colClasses = "numeric")

fastest <- function(task, repeats = 1) {
  least <- Inf
  give_up <- Sys.time() + 3
  for (run in 1:7) {
    began <- Sys.time()
    for (again in seq_len(repeats)) task()
    least <- min(least, as.numeric(Sys.time() - began, units = "secs") / repeats)
    if (Sys.time() > give_up) break
  }
  least
}
indicators <- function(count) 1 * outer(rows$value, quantile(rows$value, seq_len(count) / (count + 1)), "<=")

seconds <- list()
if (length(files) == 2) {
  size <- read.csv(files[2])$size
  cuts <- c(-Inf, quantile(size, 1:3 / 4, type = 1), Inf)
  counts <- as.data.frame(table(class = cut(size, cuts)))
  rows$class <- cut(rows$size, cuts)
  below <- indicators(11)
  seconds$small <- fastest(function() {
    svymean(below, postStratify(svydesign(~1, weights = ~weight, fpc = ~units, data = rows), ~class, counts))
  }, repeats = 50)
} else {
  replicated <- "weight1" %in% names(rows)
  declare <- function() {
    if (replicated) svrepdesign(data = rows, weights = ~weight, repweights = "^weight[0-9]+$", type = "ACS", mse = TRUE)
    else svydesign(~area, strata = ~stratum, weights = ~weight, data = rows)
  }
  seconds[["design and mean"]] <- fastest(function() svymean(~value, design <<- declare()))
  seconds[["means by region"]] <- fastest(function() svyby(~value, ~region, design, svymean))
  seconds[["deciles"]] <- fastest(function() svyquantile(~value, design, 1:9 / 10))
  seconds[["medians by region"]] <- fastest(function() svyby(~value, ~region, design, svyquantile, quantiles = 0.5))
  seconds[["CDF at 100 points"]] <- fastest(function() svymean(indicators(100), design))
  if (!replicated) seconds[["density"]] <- fastest(function() svysmooth(~value, design))
}
cat(jsonlite::toJSON(list(version = format(packageVersion("survey")), seconds = seconds), auto_unbox = TRUE, digits = 8))
