# Reference values for the models of lapses, on the synthetic tables. Run in this folder: Rscript lapses.R
read <- function(name) {
  d <- read.csv(file.path("../../datasets/renshaw-haberman", name))
  for (factor in setdiff(names(d), c("lapses", "policies"))) d[[factor]] <- factor(d[[factor]], unique(d[[factor]]))
  d
}
tight <- glm.control(epsilon = 1e-13, maxit = 100)
record <- function(fit, test) {
  s <- summary(fit); scale <- if (inherits(fit, "glm")) s$dispersion else s$sigma^2
  branch <- function(small, large) {
    a <- anova(small, large, test = test)
    c(abs(a$Df[2]), if (test == "F") a$F[2] else a$Deviance[2], a[2, ncol(a)])
  }
  dropped <- sapply(drop.scope(fit), function(x) branch(update(fit, paste(". ~ . -", x)), fit), simplify = FALSE)
  added <- sapply(add.scope(fit, update(formula(fit), ~ .^2)),
                  function(x) branch(fit, update(fit, paste(". ~ . +", x))), simplify = FALSE)
  list(estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), p = unname(coef(s)[, 4]),
       deviance = deviance(fit), df = df.residual(fit), dispersion = scale,
       residuals = unname(head(residuals(fit, "pearson"), 60)) / sqrt(scale), branches = c(dropped, added))
}
offices <- read("synthetic-lapses.csv"); one <- read("synthetic-one-office.csv"); some <- one[one$lapses > 0, ]
jsonlite::write_json(list(
  version = R.version.string,
  binomial = record(glm(cbind(lapses, policies - lapses) ~ age + duration + office + type, binomial, offices, control = tight), "Chisq"),
  quasi = record(glm(cbind(lapses, policies - lapses) ~ age + duration + type, quasibinomial, one, control = tight), "F"),
  aliased = record(glm(cbind(lapses, policies - lapses) ~ age + duration * type, binomial, one, control = glm.control(1e-10)), "Chisq"),
  normal = record(lm(qlogis(lapses / policies) ~ age + office + duration * type, offices), "F"),
  omit = record(lm(qlogis(lapses / policies) ~ age + duration * type, some), "F"),
  half = record(lm(log((lapses + 0.5) / (policies - lapses + 0.5)) ~ age + duration + type, one), "F")
), "lapses.json", digits = I(11), auto_unbox = TRUE, pretty = TRUE, na = "null")
