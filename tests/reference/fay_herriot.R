# Adds metafor 4.8's fits to fay_herriot.csv: a meta-regression is Fay and Herriot's model under another name.
# The first four columns are Arora and Lahiri's (1997) spending on milk in 43 areas, from the US Consumer Expenditure Survey.
# The next two are the output of sae's mseFH(method = "REML"), as emdi records it (tests/testthat/FH/fh_reml_sae.csv).
library(metafor)
milk <- read.csv("fay_herriot.csv")[1:6]
for (scale in c("plain", "log")) {
  z <- if (scale == "log") log(milk$y) else milk$y
  psi <- if (scale == "log") (milk$se / milk$y)^2 else milk$se^2
  fit <- rma(z, psi, mods = ~ factor(region), data = milk, method = "REML", control = list(threshold = 1e-13))
  milk[paste0(scale, "_blup")] <- blup(fit)$pred
  milk[paste0(scale, "_blup_se")] <- blup(fit)$se # it takes the areas' variance as known
  milk[paste0(scale, "_residual")] <- rstandard(fit)$z
  milk[paste0(scale, "_fitted")] <- predict(fit)$pred
  milk[paste0(scale, "_fitted_se")] <- predict(fit)$se
  milk[paste0(scale, "_variance")] <- fit$tau2
}
write.csv(signif(milk, 10), "fay_herriot.csv", row.names = FALSE, quote = FALSE)
