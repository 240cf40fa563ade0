# Reference values for mortality studies and life tables, on simulated data. Run from this folder: Rscript mortality.R
library(jsonlite)
set.seed(1662)
d <- expand.grid(age = 60:69, sex = c("male", "female"), study = c("a", "b"), stringsAsFactors = TRUE)
d$years <- round(runif(nrow(d), 2000, 9000))
d$standard <- signif(0.03 * exp(0.1 * (d$age - 60)), 4)
d$deaths <- rpois(nrow(d), d$years * d$standard * ifelse(d$sex == "male", 1.2, 0.7) * ifelse(d$study == "a", 1, 1.1))
write.csv(d, "mortality.csv", row.names = FALSE, quote = FALSE)
d$x <- d$age
d$age <- factor(d$age)
a <- d[d$study == "a", ]
b <- d[d$study == "b", ]
tight <- glm.control(1e-13, 50)
record <- function(f) list(estimate = unname(coef(f)), se = unname(sqrt(diag(vcov(f)))), deviance = deviance(f))
rates <- function(formula, rows, family = poisson) glm(formula, family, rows, control = tight)
lives <- function(formula, link) glm(formula, binomial(link), a, control = tight)
out <- list(version = R.version.string)

out$by_study <- record(rates(deaths ~ study + sex + age + offset(log(years)), d))
a$even <- ave(a$years, a$sex, a$x %/% 5)
out$coarse <- record(rates(deaths ~ sex + age + offset(log(even)), a))
out$parts <- record(rates(deaths ~ sex + age + offset(log(years)), a))
a$independent <- ave(a$years, a$sex, FUN = sum) * ave(a$years, a$age, FUN = sum) / sum(a$years)
out$margins <- record(rates(deaths ~ sex + age + offset(log(independent)), a))
out$zeros <- record(rates(deaths ~ sex + age, a[!(a$sex == "male" & a$x >= 67), ]))
out$standard <- record(rates(deaths ~ sex + offset(log(years * standard)), a))
out$standard_trials <- record(lives(cbind(deaths, years - deaths) ~ sex + offset(qlogis(standard)), "logit"))

# glm's errors are from the expected information, so for cloglog the observed one is taken from the exact score.
X <- model.matrix(~ sex + age, a)
trials_score <- function(beta) {
  h <- c(exp(X %*% beta))
  c(crossprod(X, a$deaths * h / expm1(h) - (a$years - a$deaths) * h))
}
rates_score <- function(beta) c(crossprod(X, b$deaths - b$years * exp(X %*% beta)))
slopes <- function(f, at) sapply(seq_along(at), function(i) {
  step <- 1e-5 * (seq_along(at) == i)
  (f(at + step) - f(at - step)) / 2e-5
})
root <- function(score, beta) {
  for (i in 1:20) beta <- beta - solve(slopes(score, beta), score(beta))
  list(estimate = unname(beta), se = sqrt(diag(solve(-slopes(score, beta)))))
}
cloglog <- lives(cbind(deaths, years - deaths) ~ sex + age, "cloglog")
out$cloglog <- modifyList(record(cloglog), root(trials_score, coef(cloglog))["se"])
out$joined <- root(function(beta) trials_score(beta) + rates_score(beta), coef(cloglog))

# Life tables by direct integration of the survival curve, with errors from numerical derivatives.
survivors <- function(hazard, t) sapply(t, function(s) exp(-sum(hazard * pmin(pmax(s - 0:9, 0), 1))))
expectancy <- function(hazard, open) {
  years <- sapply(0:9, function(i) integrate(function(t) survivors(hazard, t), i, i + 1, rel.tol = 1e-12)$value)
  if (open) years[10] <- survivors(hazard, 9) / hazard[10]
  rev(cumsum(rev(years))) / survivors(hazard, 0:9)
}
table_of <- function(f, hazard_of, open, multiplier = qnorm(0.975)) {
  hazard <- function(beta, sex) hazard_of(c(X[a$sex == sex, ] %*% beta))
  with_se <- function(g) {
    J <- rbind(slopes(g, coef(f)))
    list(value = g(coef(f)), se = sqrt(diag(J %*% vcov(f) %*% t(J))))
  }
  limits <- function(g, back) with(with_se(g), list(back(value - multiplier * se), back(value + multiplier * se)))
  list(
    ex = with_se(function(beta) expectancy(hazard(beta, "female"), open)),
    lx = limits(function(beta) -log(cumsum(hazard(beta, "female"))[1:9]), function(z) 1e5 * exp(-exp(-z))),
    qx = limits(function(beta) c(X[a$sex == "female", ] %*% beta)[1:9], function(z) 1 - exp(-hazard_of(z))),
    gap = with_se(function(beta) (expectancy(hazard(beta, "female"), open) - expectancy(hazard(beta, "male"), open))[3]),
    standardised = with_se(function(beta) weighted.mean(family(f)$linkinv(c(X[a$sex == "female", ] %*% beta)), 10:1))
  )
}
formula <- deaths ~ sex + age + offset(log(years))
out$open <- table_of(rates(formula, a), exp, TRUE)
out$temporary <- table_of(rates(formula, a), exp, FALSE)
out$dispersed <- table_of(rates(formula, a, quasipoisson), exp, TRUE, qt(0.975, 9))
out$probabilities <- table_of(lives(cbind(deaths, years - deaths) ~ sex + age, "logit"), function(z) log1p(exp(z)), TRUE)
write_json(out, "mortality.json", digits = 12, auto_unbox = TRUE)
