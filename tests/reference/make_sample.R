# Writes sample.csv: a small simulated three-stage sample with every awkward feature. Run from this folder.
set.seed(20)
psus <- c(4, 3, 5, 2, 1, 1)  # the last two strata are lonely
rows <- do.call(rbind, lapply(seq_along(psus), function(h) do.call(rbind, lapply(seq_len(psus[h]), function(i) {
  homes <- sample(4:5, 1)
  in_psu <- homes + sample(0:9, 1)
  place <- rnorm(1, h, 2)
  do.call(rbind, lapply(seq_len(homes), function(j) {
    people <- sample(2:3, 1)
    data.frame(stratum = h, psu = i, home = j, person = seq_len(people), half = 1 + (j > 2), place = place,
               N1 = psus[h] + 2 * h, N2 = in_psu, N3 = people + sample(0:2, 1))
  }))
}))))
n <- nrow(rows)
rows$f1 <- psus[rows$stratum] / rows$N1
rows$w <- round(runif(n, 4, 30), 3)
rows$x <- round(rgamma(n, 6, 0.4), 3)
rows$y <- round(20 + 1.5 * rows$x + rows$place + rnorm(n, 0, 4), 4)
rows$gappy <- ifelse(runif(n) < 0.15, NA, rows$y)
rows$count <- rpois(n, rows$x / 5)
rows$sex <- sample(c("f", "m"), n, TRUE)
rows$kind <- sample(c("a", "b", "c"), n, TRUE, c(0.45, 0.3, 0.25))
rows$zone <- ifelse(rows$stratum %in% c(1, 2, 5) & runif(n) < 0.85, "north", "south")  # north misses whole strata
rows$prob <- round(runif(n, 0.1, 0.6), 3)
stopifnot(!anyDuplicated(rows$y))
write.csv(rows[names(rows) != "place"], "sample.csv", row.names = FALSE, na = "")
