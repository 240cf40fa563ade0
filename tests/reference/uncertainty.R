# Makes uncertainty.json: simulated tables, and what glm and mgcv find in them.
# Run from this folder: Rscript uncertainty.R
suppressMessages({library(mgcv); library(jsonlite)})
set.seed(4)
tight <- glm.control(epsilon = 1e-13, maxit = 100)
exact <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-8), scale.est = "pearson")

small <- expand.grid(sex = c("m", "f"), region = c("a", "b", "c"), band = paste0("x", 1:5), part = c("one", "two"))
small$size <- round(runif(60, 200, 900))
risk <- plogis(-3 + 0.3 * as.integer(small$band) - 0.4 * (small$sex == "f") + rnorm(60, 0, 0.2))
small$deaths <- rbinom(60, small$size, risk)
of_glm <- function(fit) list(estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
  p = unname(coef(summary(fit))[, 4]), dispersion = summary(fit)$dispersion, deviance = deviance(fit),
  log_likelihood = as.numeric(logLik(fit)))
rates <- deaths ~ sex + region + band + offset(log(size))
shares <- cbind(deaths, size - deaths) ~ sex + region + band
small$weight <- ifelse(small$part == "one", 1, 0.3)
glms <- list(
  poisson = of_glm(glm(rates, poisson, small, control = tight)),
  binomial = of_glm(glm(shares, binomial, small, control = tight)),
  quasipoisson = of_glm(glm(rates, quasipoisson, small, control = tight)),
  quasibinomial = of_glm(glm(shares, quasibinomial, small, control = tight)),
  weighted_poisson = of_glm(glm(rates, poisson, small, weights = weight, control = tight)),
  weighted_binomial = of_glm(glm(shares, binomial, small, weights = weight, control = tight)))
small$weight <- NULL

of_gam <- function(fit) {
  link <- predict(fit, se.fit = TRUE)
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  list(eta = as.vector(link$fit - offset), se = as.vector(link$se.fit), edf = sum(fit$edf), sp = unname(fit$sp),
       dispersion = fit$sig2)
}
reml <- function(formula, data, family = poisson, ...) of_gam(gam(formula, family, data, method = "REML", control = exact, ...))

ages <- expand.grid(age = 30:69, sex = factor(c("m", "f"), c("m", "f")))
ages$size <- round(runif(80, 300, 900))
eta <- -5.5 + 0.06 * (ages$age - 30) + 0.6 * sin(ages$age / 5 + (ages$sex == "f"))
ages$deaths <- rpois(80, ages$size * exp(eta))
ages$sparse <- rpois(80, ages$size * exp(eta) / 8)
ages$straight <- round(ages$size * exp(-5 + 0.06 * (ages$age - 30)))
ages$noisy <- rnbinom(80, mu = 5 * ages$size * exp(eta), size = 5 * ages$size * exp(eta) / 2)
smooths <- list(
  plain = reml(deaths ~ sex + s(age, bs = "ps", k = 24) + offset(log(size)), ages),
  sparse = reml(sparse ~ sex + s(age, bs = "ps", k = 24) + offset(log(size)), ages),
  straight = reml(straight ~ sex + s(age, bs = "ps", k = 24) + offset(log(size)), ages),
  trials = reml(cbind(deaths, size - deaths) ~ sex + s(age, bs = "ps", k = 24), ages, binomial),
  by_sex = reml(deaths ~ sex + s(age, by = sex, bs = "ps", k = 24, id = 1) + offset(log(size)), ages),
  difference = reml(deaths ~ sex + s(age, bs = "ps", k = 24) + s(age, by = ordered(sex), bs = "ps", k = 24) +
                      offset(log(size)), ages),
  noisy = reml(noisy ~ sex + s(age, bs = "ps", k = 24) + offset(log(size)), ages, quasipoisson),
  thin_plate = reml(deaths ~ sex + s(age, k = 24) + offset(log(size)), ages))

# The surface's basis, built here from mgcv's own P-splines: centred, orthonormal, and with a diagonal penalty.
margin <- function(x, k) {
  levels <- sort(unique(x))
  made <- smoothCon(s(levels, bs = "ps", k = k), data.frame(levels), absorb.cons = TRUE)[[1]]
  inverse <- solve(chol(crossprod(made$X)))
  shapes <- eigen(t(inverse) %*% made$S[[1]] %*% inverse, symmetric = TRUE)
  list(X = (made$X %*% inverse %*% shapes$vectors)[match(x, levels), ], S = diag(c(head(shapes$values, -1), 0)))
}
surface <- expand.grid(age = 50:65, year = 2000:2009)
surface$size <- round(runif(160, 5000, 9000))
surface$deaths <- with(surface, rpois(160, size * exp(-5 + 0.08 * (age - 50) + 0.2 * sin(age / 2.5) +
  0.15 * cos(year / 1.7) + 0.25 * sin(age / 4) * sin(year / 2.2))))
a <- margin(surface$age, 8); y <- margin(surface$year, 6)
A <- a$X; Y <- y$X; AY <- tensor.prod.model.matrix(list(A, Y))
surfaces <- list(
  same_basis = reml(deaths ~ A + Y + AY + offset(log(size)), surface,
    paraPen = list(A = list(a$S), Y = list(y$S), AY = tensor.prod.penalties(list(a$S, y$S)))),
  te = reml(deaths ~ te(age, year, bs = "ps", k = c(8, 6)) + offset(log(size)), surface))

counties <- expand.grid(sex = c("m", "f"), county = sprintf("c%02d", 1:40))
counties$size <- round(exp(runif(80, 3, 6.5)))
counties$deaths <- rpois(80, counties$size * exp(-4.5 + rnorm(40, 0, 0.5)[counties$county]))
fit <- gam(deaths ~ sex + s(county, bs = "re") + offset(log(size)), poisson, counties, method = "REML", control = exact)
random <- c(of_gam(fit), sd = unname((fit$sp / fit$smooth[[1]]$S.scale)^-0.5))

# A prior with mean 0.2 and sd 0.1 on the regions' effects is a ridge about that mean.
R <- model.matrix(~ region, small)[, -1]
fit <- gam(deaths ~ sex + R + band + offset(log(size) + 0.2 * rowSums(R)), poisson, small,
           paraPen = list(R = list(diag(2), sp = 100)), control = exact)
prior <- list(estimate = unname(coef(fit)) + c(0, 0, 0.2, 0.2, 0, 0, 0, 0), se = unname(sqrt(diag(fit$Vp))), edf = sum(fit$edf))

# A prior with sd 0.15 on each band's ratio to a standard table is a ridge, with the table as an offset.
small$standard <- plogis(-3.1 + 0.3 * as.integer(small$band))
B <- model.matrix(~ 0 + band, small)
fit <- gam(deaths ~ 0 + B + offset(log(size * standard)), poisson, small,
           paraPen = list(B = list(diag(5), sp = 0.15^-2)), control = exact)
standard <- list(rate = unique(small$standard), estimate = unname(coef(fit)), se = unname(sqrt(diag(fit$Vp))))
small$standard <- NULL

# A dispersion for each part: its chi-square over its rows less their leverages, refitted until it settles.
phi <- c(1, 1)
for (round in 1:200) {
  small$weight <- 1 / phi[small$part]
  fit <- glm(rates, poisson, small, weights = weight, control = tight)
  phi <- as.vector(tapply((small$deaths - fitted(fit))^2 / fitted(fit), small$part, sum) /
                     tapply(1 - hatvalues(fit), small$part, sum))
}
by_source <- c(of_glm(fit)[c("estimate", "se")], list(dispersion = phi))
small$weight <- NULL

# Counts from 1 to 9 are hidden, and the likelihood is maximised directly.
censored <- function(trials) {
  X <- model.matrix(~ sex + poly(age, 2), ages)
  hidden <- ages$deaths >= 1 & ages$deaths <= 9
  density <- function(y, eta) if (trials) dbinom(y, ages$size, plogis(eta)) else dpois(y, ages$size * exp(eta))
  chance <- function(beta) ifelse(hidden, rowSums(sapply(1:9, density, X %*% beta)), density(ages$deaths, X %*% beta))
  loss <- function(beta) -sum(log(chance(beta)))
  beta <- coef(glm(ages$deaths ~ 0 + X + offset(log(ages$size)), poisson))
  slope <- function(beta) sapply(1:4, function(j) (loss(beta + 1e-5 * (1:4 == j)) - loss(beta - 1e-5 * (1:4 == j))) / 2e-5)
  for (round in 1:8) beta <- beta - solve(hessian <- optimHess(beta, loss, slope), slope(beta))
  list(eta = as.vector(X %*% beta), se = unname(sqrt(rowSums(X %*% solve(hessian) * X))), log_likelihood = -loss(beta))
}
suppressed <- list(exposure = censored(FALSE), trials = censored(TRUE))

fit <- glm(deaths ~ sex * splines::ns(age, knots = quantile(30:69, 1:4 / 5)) + offset(log(size)), poisson, ages, control = tight)
link <- predict(fit, se.fit = TRUE)
spline <- list(eta = unname(link$fit) - log(ages$size), se = unname(link$se.fit), edf = fit$rank)

# The penalised composite link model in its usual B-spline form, with lambda by the Laplace approximation. Each sex has
# its own bands. Errors are from the observed information.
ages$band <- with(ages, ifelse(sex == "m", sprintf("%d-%d", age %/% 5 * 5, age %/% 5 * 5 + 4),
  ifelse(age >= 62, "62-69", sprintf("%d-%d", 30 + (age - 30) %/% 4 * 4, 33 + (age - 30) %/% 4 * 4))))
C <- t(model.matrix(~ 0 + factor(paste(sex, band)), ages))
made <- smoothCon(s(age, bs = "ps", k = 24), ages)[[1]]
X <- cbind(ages$sex == "f", made$X); S <- rbind(0, cbind(0, made$S[[1]])); y <- as.vector(C %*% ages$deaths)
composite <- function(rho) {
  beta <- c(0, rep(-4.5, 24))
  for (round in 1:200) {
    m <- as.vector(ages$size * exp(X %*% beta)); mu <- as.vector(C %*% m); D <- C %*% (m * X)
    information <- crossprod(D, D / mu) + exp(rho) * S
    beta <- beta + solve(information, crossprod(D, y / mu - 1) - exp(rho) * S %*% beta)
  }
  observed <- crossprod(D, D * y / mu^2) - crossprod(X, X * m * as.vector(crossprod(C, y / mu - 1)))
  V <- solve(observed + exp(rho) * S)
  list(eta = as.vector(X %*% beta), se = sqrt(rowSums(X %*% V * X)), edf = sum(V * observed),
       value = -sum(dpois(y, mu, log = TRUE)) + exp(rho) * sum(beta * S %*% beta) / 2 +
         as.numeric(determinant(information)$modulus) / 2 - 22 * rho / 2)
}
ungrouped <- composite(optimize(function(rho) composite(rho)$value, c(0, 15), tol = 1e-7)$minimum)

write_json(list(versions = paste(R.version.string, "mgcv", packageVersion("mgcv")),
  tables = list(small = small, ages = ages, surface = surface, counties = counties),
  glms = glms, smooths = smooths, surfaces = surfaces, random = random, prior = prior, standard = standard,
  by_source = by_source, suppressed = suppressed, spline = spline, ungrouped = ungrouped),
  "uncertainty.json", digits = I(10), auto_unbox = TRUE, dataframe = "columns", na = "null")
