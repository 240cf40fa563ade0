# Writes raw_powers.json. Run from this folder: Rscript raw_powers.R
set.seed(3)
d <- expand.grid(year = 1990:2019, sex = c("f", "m"))
d$y <- rpois(nrow(d), 1000 * exp(-0.02 * (d$year - 1990) + 0.3 * (d$sex == "m")))
fit <- glm(y ~ sex + year + I(year^2) + I(year^3), poisson, d)
found <- predict(update(fit, . ~ sex + poly(year, 3)), type = "response", se.fit = TRUE)  # R fails on the raw one
jsonlite::write_json(list(
  version = R.version.string, data = as.list(d)[1:3], estimate = unname(coef(fit)), deviance = deviance(fit),
  se = unname(sqrt(diag(vcov(fit)))), fitted = unname(found$fit), fitted_se = unname(found$se.fit)
), "raw_powers.json", digits = I(11), auto_unbox = TRUE)
