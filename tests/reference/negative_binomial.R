# Writes negative_binomial.json. Run from this folder: Rscript negative_binomial.R
suppressMessages({library(MASS); library(mgcv)})
set.seed(4)
d <- expand.grid(age = 40:69, sex = c("m", "f"), town = c("a", "b", "c"))
d$years <- sample(500:3000, nrow(d), replace = TRUE)
d$deaths <- rnegbin(nrow(d), d$years * exp(-8 + 0.07 * d$age - 0.4 * (d$sex == "f")), 6)
d$group <- factor(d$age)
tight <- glm.control(epsilon = 1e-12, maxit = 200)
fit <- glm.nb(deaths ~ sex + town + offset(log(years)), d, control = tight)
mixed <- gam(deaths ~ sex + s(group, bs = "re") + offset(log(years)), nb(), d, method = "REML")
# Counts of 1 to 9 hidden, by direct search.
hidden <- d$deaths %in% 1:9
X <- model.matrix(fit)
loss <- function(p) {
  mu <- d$years * exp(drop(X %*% p[-1])); size <- exp(p[1])
  -sum(ifelse(hidden, log(pnbinom(9, size, mu = mu) - pnbinom(0, size, mu = mu)), dnbinom(d$deaths, size, mu = mu, log = TRUE)))
}
censored <- optim(c(log(fit$theta), coef(fit)), loss, method = "BFGS", control = list(reltol = 1e-15, ndeps = rep(1e-5, 5)))
jsonlite::write_json(list(
  version = R.version.string, data = as.list(d[1:5]), estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
  shape = fit$theta, deviance = deviance(fit), log_likelihood = as.numeric(logLik(fit)), aic = AIC(fit),
  sequential = suppressWarnings(anova(fit))$Deviance[-1],
  mixed = list(shape = mixed$family$getTheta(TRUE), sd = unname(mixed$sp^-0.5)),
  censored = list(shape = unname(exp(censored$par[1])), estimate = unname(censored$par[-1]), log_likelihood = -censored$value)
), "negative_binomial.json", digits = 10, auto_unbox = TRUE)
