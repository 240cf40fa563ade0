# Reference values for causes of death and for cells with no events, on simulated data.
# Run from this folder: Rscript causes.R
# The formulas are the textbook ones, in l, L and T (Preston, Heuveline and Guillot, Demography, chapters 3 and 4).
library(jsonlite)
set.seed(1984)
ages <- c("0-29", "30-49", "50-69", "70-79", "80+")
n <- c(30, 20, 20, 10)
d <- expand.grid(cause = c("heart", "cancer", "other"), age = ages, place = c("north", "south"))
d$years <- rep(round(runif(10, 4000, 9000)), each = 3)
d$deaths <- rpois(30, d$years * c(1, 2, 8, 30, 90)[d$age] / 2000 * runif(30, 0.6, 1.6))
write.csv(d, "causes.csv", row.names = FALSE, quote = FALSE)
tight <- glm.control(1e-13, 100)
out <- list(version = R.version.string)

table_of <- function(m) {
  l <- exp(-c(0, cumsum(n * m[1:4])))
  d <- l - c(l[-1], 0)
  list(l = l, d = d, L = d / m, T = rev(cumsum(rev(d / m))))
}
expectancy <- function(m) with(table_of(m), T / l)
arriaga <- function(one, two) {  # causes × ages
  a <- table_of(colSums(one))
  b <- table_of(colSums(two))
  by_age <- a$l * (b$L / b$l - a$L / a$l) + c(b$T[-1] * -diff(a$l / b$l), 0)
  sweep(two - one, 2, by_age / colSums(two - one), "*")
}
delta <- function(fit, f) {
  at <- function(beta) {
    cells <- array(fit$family$linkinv(model.matrix(fit) %*% beta), c(3, 5, 2))
    c(f(cells[, , 1], cells[, , 2]))
  }
  beta <- coef(fit)
  slopes <- sapply(seq_along(beta), function(i) (at(beta + 1e-5 * (seq_along(beta) == i)) - at(beta - 1e-5 * (seq_along(beta) == i))) / 2e-5)
  list(value = at(beta), se = sqrt(diag(slopes %*% vcov(fit) %*% t(slopes))))
}
risk <- function(m, share) with(table_of(m), apply(sweep(share, 2, d, "*"), 1, function(x) rev(cumsum(rev(x))) / l))

fit <- glm(deaths ~ age * cause + place * cause + place * age + offset(log(years)), poisson, d, control = tight)
out$rates <- list(
  all = delta(fit, function(north, south) colSums(south)),
  ex = delta(fit, function(north, south) expectancy(colSums(south))),
  deleted = delta(fit, function(north, south) expectancy(colSums(south[-1, ]))),
  gain = delta(fit, function(north, south) expectancy(colSums(south[-1, ])) - expectancy(colSums(south))),
  risk = delta(fit, function(north, south) risk(colSums(south), prop.table(south, 2))),
  qx = delta(fit, function(north, south) t(prop.table(south, 2)) * with(table_of(colSums(south)), d / l))
)
out$arriaga <- list(
  `age,cause` = delta(fit, arriaga),
  age = delta(fit, function(north, south) colSums(arriaga(north, south))),
  cause = delta(fit, function(north, south) rowSums(arriaga(north, south)))
)

fit <- glm(cbind(deaths, years - deaths) ~ age * cause + place * cause + place * age, binomial, d, control = tight)
hazard <- function(q) -log(1 - colSums(q))
chiang <- function(q) hazard(q) * (1 - prop.table(q, 2)[1, ])
out$probabilities <- list(
  all = delta(fit, function(north, south) colSums(south)),
  ex = delta(fit, function(north, south) expectancy(hazard(south))),
  deleted = delta(fit, function(north, south) expectancy(chiang(south))),
  gain = delta(fit, function(north, south) expectancy(chiang(south)) - expectancy(hazard(south))),
  risk = delta(fit, function(north, south) risk(hazard(south), prop.table(south, 2))),
  qx = delta(fit, function(north, south) t(prop.table(south, 2)) * with(table_of(hazard(south)), d / l))
)

# Profile limits, refitting all else, for a place with no deaths under place + age.
z <- data.frame(place = rep(c("a", "b"), each = 3), age = factor(1:3), deaths = c(9, 21, 40, 0, 0, 0), years = c(900, 700, 400, 30, 25, 8))
X <- model.matrix(~ place + age, z)
best <- deviance(glm(deaths ~ age + offset(log(years)), poisson, z[1:3, ], control = tight))
profile <- function(log_value) {  # log_value(beta) rises one for one with place b's coefficient
  fall <- function(t) optim(c(-4, 1, 2), function(free) {
    beta <- c(free[1], 0, free[2:3])
    beta[2] <- t - log_value(beta)
    sum(poisson()$dev.resids(z$deaths, z$years * exp(X %*% beta), 1))
  }, method = "BFGS", control = list(reltol = 1e-14))$value - best - qchisq(0.95, 1)
  exp(uniroot(fall, c(-8, 1), tol = 1e-10)$root)
}
rates <- function(beta) exp(X[4:6, ] %*% beta)
out$zeros <- list(
  rows = z,
  by_age = sapply(1:3, function(i) profile(function(beta) log(rates(beta)[i]))),
  standardised = profile(function(beta) log(sum(c(0.2, 0.3, 0.5) * rates(beta)))),
  ratio = profile(function(beta) beta[2])
)
write_json(out, "causes.json", digits = 10, auto_unbox = TRUE)
