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

write_json(list(versions = paste(R.version.string, "mgcv", packageVersion("mgcv")),
  tables = list(small = small, ages = ages, surface = surface, counties = counties),
  glms = glms, smooths = smooths, surfaces = surfaces, random = random, prior = prior),
  "uncertainty.json", digits = I(10), auto_unbox = TRUE, dataframe = "columns", na = "null")
