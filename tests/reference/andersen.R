# Reference values for the multiplicative model. Run in this folder: Rscript andersen.R
d <- read.csv("../../datasets/andersen/lung-cancer.csv")
d$age <- factor(d$age, unique(d$age)); d$city <- factor(d$city, unique(d$city))
tight <- glm.control(epsilon = 1e-13, maxit = 100)
delta0 <- c(0.4, 0.2, 0.2, 0.2); epsilon0 <- c(0.01, 0.03, 0.05, 0.06, 0.07, 0.05)

analyse <- function(d) {
  fit <- function(formula, times = 1) {
    d$known <- log(d$inhabitants * times)
    glm(formula, poisson, d, offset = known, control = tight)
  }
  full <- fit(cases ~ 0 + age + city)
  effects <- function(b) { city <- exp(c(0, b[7:9])); unname(c(exp(b[1:6]) * sum(city), city / sum(city))) }
  slopes <- sapply(1:9, function(i) { h <- 1e-6 * (1:9 == i); (effects(coef(full) + h) - effects(coef(full) - h)) / 2e-6 })
  sequence <- function(delta, epsilon) {
    both <- delta[d$city] * epsilon[d$age]
    deviances <- sapply(list(full, fit(cases ~ age, delta[d$city]), fit(cases ~ 1, both), fit(cases ~ 0, both)), deviance)
    c(diff(deviances), deviance(fit(cases ~ city, epsilon[d$age])) - deviances[1])
  }
  # The first city's effect is the mean of the others': search over the other two free effects.
  tied <- optim(c(0, 0), function(u) { o <- exp(c(0, u)); deviance(fit(cases ~ age, c(mean(o), o)[d$city])) },
                control = list(reltol = 1e-15))
  list(effects = effects(coef(full)), se = sqrt(diag(slopes %*% vcov(full) %*% t(slopes))),
       expected = unname(fitted(full)), z = deviance(full), q = sum(residuals(full, "pearson")^2), df = df.residual(full),
       equal = sequence(rep(0.25, 4), rep(1, 6))[-3], prescribed = sequence(delta0, epsilon0),
       against_others = tied$value - deviance(full),
       merged = deviance(fit(cases ~ age + I(city == "Fredericia"))) - deviance(full))
}
jsonlite::write_json(list(version = R.version.string, whole = analyse(d), holed = analyse(d[-c(7, 12, 21), ])),
                     "andersen.json", digits = 11, auto_unbox = TRUE, pretty = TRUE)
