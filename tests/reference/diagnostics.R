# Reference values for boundaries and for the tests between sources.
# Run from this folder: Rscript diagnostics.R
library(jsonlite)
set.seed(11)
tight <- glm.control(epsilon = 1e-13, maxit = 100)
terms_of <- function(fit) list(estimate = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))))
predicted <- function(fit, rows) {
  p <- predict(fit, rows, type = "response", se.fit = TRUE)
  list(estimate = unname(p$fit), se = unname(p$se.fit))
}
cells <- expand.grid(g = c("a", "b", "c", "d"), s = c("m", "f"), k = c("u", "v", "w"))
cells$n <- sample(40:90, nrow(cells), replace = TRUE)
risk <- plogis(-1.2 + 0.3 * (cells$s == "f") + 0.2 * as.integer(cells$k))

# Each boundary case is fitted on the rows that remain.
cells$y <- rbinom(nrow(cells), cells$n, risk)
rest <- function(gone) droplevels(subset(cells, !g %in% gone))
boundary <- list(cells = cells)
for (gone in c("a", "c")) {
  fit <- glm(y ~ g + s + k + offset(log(n)), poisson, rest(gone), control = tight)
  quasi <- update(fit, family = quasipoisson)
  boundary[[paste0("poisson_", gone)]] <- c(terms_of(fit), list(
    deviance = deviance(fit), predicted = predicted(fit, transform(rest(gone), n = 1)), quasi = terms_of(quasi)))
}
for (link in c("logit", "cloglog")) {
  fit <- glm(cbind(y, n - y) ~ g + s + k, binomial(link), rest(c("c", "d")), control = tight)
  boundary[[link]] <- c(terms_of(fit), list(deviance = deviance(fit), predicted = predicted(fit, rest(c("c", "d")))))
}

# Two studies of the same cells; the second lacks level w and has rates 30% higher.
one <- transform(cells, own = 0)
two <- transform(subset(cells, k != "w"), own = 1)
two$y <- rpois(nrow(two), 1.3 * two$n * risk[cells$k != "w"])
both <- rbind(one, two)
common <- glm(y ~ s + k + offset(log(n)), poisson, both, control = tight)
shifted <- update(common, . ~ . + own)
separate <- update(common, . ~ . + own * (s + k))
rao <- function(larger) as.list(anova(common, larger, test = "Rao")[2, c("Df", "Rao", "Pr(>Chi)")])
sources <- list(two = two, shift = coef(shifted)[["own"]], shift_test = rao(shifted), own_test = rao(separate),
                pearson = sum(residuals(common, "pearson")^2), df = df.residual(common),
                alone = terms_of(update(common, data = one)))

write_json(list(r_version = R.version.string, boundary = boundary, sources = sources), "diagnostics.json",
           auto_unbox = TRUE, digits = NA, dataframe = "columns")
