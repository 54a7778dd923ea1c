# Writes the small R files that tests/test_io.py reads. Run from this folder.
people <- data.frame(
  id = c("007", "010", NA), sex = factor(c("f", "m", NA), c("m", "f")), age = c(30L, NA, 50L), w = c(1.5, 0, 2),
  yes = c(TRUE, NA, FALSE), town = c("Zürich", "Bern", "Genève"), born = as.Date(c("1990-01-02", NA, "1970-01-01"))
)
attr(people$w, "label") <- "Final weight"
people$health <- structure(c(2, 1, 9), labels = c(good = 1, poor = 2, refused = 9), na_values = 9, label = "Health",
                           class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
class(people) <- c("tbl_df", "tbl", "data.frame")
saveRDS(people, "people.rds")
homes <- data.frame(rooms = 1:2)
save(people, homes, file = "people.rda", compress = "xz")
