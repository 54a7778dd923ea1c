# Times R survey: Rscript peer_survey.R FOLDER TASK...
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
plan <- jsonlite::fromJSON(file.path(arguments[1], "plan.json"))
doubles <- readBin(file.path(arguments[1], "rows.bin"), "double", plan$rows * length(plan$columns))
rows <- as.data.frame(matrix(doubles, plan$rows, dimnames = list(NULL, plan$columns)))
rm(doubles)
for (name in unique(unlist(lapply(plan$margins, names)))) rows[[name]] <- factor(rows[[name]])

fastest <- function(task, repeats = 1) {
  least <- Inf
  give_up <- Sys.time() + 1.5
  for (run in 1:7) {
    began <- Sys.time()
    for (again in seq_len(repeats)) task()
    least <- min(least, as.numeric(Sys.time() - began, units = "secs") / repeats)
    if (Sys.time() > give_up) break
  }
  least
}
indicators <- function(count) 1 * outer(rows$value, quantile(rows$value, seq_len(count) / (count + 1)), "<=")

small_sample <- function() {
  cuts <- c(-Inf, quantile(plan$sizes, 1:3 / 4, type = 1), Inf)
  counts <- as.data.frame(table(class = cut(plan$sizes, cuts)))
  rows$class <- cut(rows$size, cuts)
  below <- indicators(11)
  fastest(function() {
    svymean(below, postStratify(svydesign(~1, weights = ~weight, fpc = ~units, data = rows), ~class, counts))
  }, repeats = 50)
}

replicated <- "weight1" %in% names(rows)
declare <- function() {
  if (replicated) svrepdesign(data = rows, weights = ~weight, repweights = "^weight[0-9]+$", type = "ACS", mse = TRUE)
  else svydesign(~area, strata = ~stratum, weights = ~weight, data = rows)
}
model <- function(response, ...) svyglm(reformulate(c(plan$measurements, plan$factors), response), design, ...)

raked_mean <- function(margins) {
  formulas <- lapply(names(margins), reformulate)
  totals <- lapply(names(margins), function(name) {
    setNames(data.frame(levels(rows[[name]]), margins[[name]]), c(name, "Freq"))
  })
  function() svymean(~value, rake(design, formulas, totals))
}

# survey has no such table, so these are the estimates and tests that it holds.
table_one <- function() {
  variables <- reformulate(c(plan$measurements, "age", "race"))
  svymean(variables, design)
  svyby(variables, ~sex, design, svymean)
  for (name in plan$measurements) svyttest(reformulate("sex", name), design)
  for (name in c("age", "race")) svychisq(reformulate(c(name, "sex")), design)
}

tasks <- list(
  "design and mean" = function() svymean(~value, design <<- declare()),
  "means by region" = function() svyby(~value, ~region, design, svymean),
  "deciles" = function() svyquantile(~value, design, 1:9 / 10),
  "medians by region" = function() svyby(~value, ~region, design, svyquantile, quantiles = 0.5),
  "CDF at 100 points" = function() svymean(indicators(100), design),
  "linear model" = function() model("value"),
  "logistic model" = function() model("ill", family = quasibinomial()),
  "cross-table test" = function() svychisq(~ age + race, design),
  "shares by region" = function() svyby(~age, ~region, design, svymean),
  "8 means by region" = function() svyby(reformulate(plan$measurements), ~region, design, svymean),
  "rank test" = function() svyranktest(value ~ sex, design),
  "Table 1" = table_one
)
tasks <- c(tasks, lapply(plan$margins, raked_mean))
if (!replicated) tasks$density <- function() svysmooth(~value, design)

wanted <- intersect(arguments[-1], names(tasks))
if (length(wanted) && wanted[1] != "design and mean") design <- declare()
seconds <- lapply(tasks[wanted], fastest)
if ("small" %in% arguments[-1]) seconds$small <- small_sample()
cat(jsonlite::toJSON(list(version = format(packageVersion("survey")), seconds = seconds), auto_unbox = TRUE, digits = 8))
