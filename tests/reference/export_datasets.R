# Writes the example data that come from the R package survey. Run from the project's root.
suppressMessages(library(survey))
data(api)
data(hospital)
for (name in c("apipop", "apisrs", "apistrat", "apiclus1", "apiclus2", "hospital")) {
  file <- gzfile(file.path("pysvydesign", "datasets", "data", paste0(name, ".csv.gz")), "w", compression = 9)
  write.csv(get(name), file, row.names = FALSE, na = "")
  close(file)
}
