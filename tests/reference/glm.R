# Writes glm.json and glm.csv. Run from this folder: Rscript glm.R
library(jsonlite)
set.seed(11)
d <- expand.grid(age = c("40-49", "50-59", "60-69", "70-79"), sex = c("m", "f"), town = c("a", "b", "c", "d", "e"))
d$income <- c(2.1, 3.4, 1.2, 5.0, 2.9)[d$town]
d$region <- factor(c("north", "north", "south", "south", "east")[d$town], c("north", "south", "east"))
d$lives <- sample(300:3000, nrow(d))
d$deaths <- rbinom(nrow(d), d$lives, plogis(-5 + 0.6 * as.integer(d$age) - 0.4 * (d$sex == "f") - 0.1 * d$income))
write.csv(d, "glm.csv", row.names = FALSE, quote = FALSE)
control <- glm.control(epsilon = 1e-11)
record <- function(kind, formula, fit) {
  link <- predict(fit, se.fit = TRUE)
  list(kind = kind, formula = formula, estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
       deviance = deviance(fit), df = df.residual(fit), log_likelihood = as.numeric(logLik(fit)), aic = AIC(fit),
       pearson = unname(residuals(fit, "pearson")), residual = unname(residuals(fit, "deviance")),
       fitted = unname(fitted(fit)), link_se = unname(link$se.fit))
}
fits <- list()
for (formula in c("age + sex", "age*sex + income", "0 + town + sex:age", "region + town + income:sex", "1")) {
  model <- function(left, extra = "") as.formula(paste(left, "~", formula, extra))
  fits <- c(fits, list(
    record("counts", formula, glm(model("deaths"), poisson, d, control = control)),
    record("exposure", formula, glm(model("deaths", "+ offset(log(lives))"), poisson, d, control = control)),
    record("trials", formula, glm(model("cbind(deaths, lives - deaths)"), binomial, d, control = control))))
}
write_json(list(version = R.version.string, fits = fits), "glm.json", digits = 12, auto_unbox = TRUE, na = "null")
