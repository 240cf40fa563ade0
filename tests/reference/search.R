# Writes search.json, from the table in glm.csv. Run from this folder: Rscript search.R
library(jsonlite)
library(MASS)
d <- read.csv("glm.csv")
for (name in c("age", "sex", "town", "region")) d[[name]] <- factor(d[[name]], unique(d[[name]]))
control <- glm.control(epsilon = 1e-9, maxit = 200)
families <- list(exposure = poisson, trials = binomial, quasi = quasipoisson)
fitted_as <- function(kind, formula, data = d) {
  text <- if (kind == "trials") paste("cbind(deaths, lives - deaths) ~", formula)
          else paste("deaths ~", formula, "+ offset(log(lives))")
  do.call(glm, list(as.formula(text), families[[kind]], data, control = control))
}
last <- function(table) table[[ncol(table)]]

# Analyses of deviance. In the second formula, town is partly and income wholly aliased.
tables <- list()
for (kind in names(families)) for (formula in c("age*sex + region + income", "region + town + income + sex + age")) {
  fit <- fitted_as(kind, formula)
  lr <- anova(fit, test = if (kind == "quasi") "F" else "Chisq")
  dropped <- drop1(fit, test = "Chisq")
  # drop1 takes its F's dispersion from the deviance, and anova from Pearson's statistic. These are anova's.
  pairs <- lapply(rownames(dropped)[-1], function(term) {
    anova(update(fit, paste(". ~ . -", term)), fit, test = if (kind == "quasi") "F" else "Chisq")
  })
  tables <- c(tables, list(list(
    kind = kind, formula = formula,
    sequential = list(term = rownames(lr)[-1], df = lr$Df, deviance = lr$Deviance, resid_df = lr$`Resid. Df`,
                      resid_deviance = lr$`Resid. Dev`, f = lr$F, p = last(lr), score = anova(fit, test = "Rao")$Rao),
    drop = list(term = rownames(dropped)[-1], df = dropped$Df, resid_deviance = dropped$Deviance, aic = dropped$AIC,
                p = c(NA, sapply(pairs, function(pair) last(pair)[2]))))))
}

# Linear hypotheses in age + sex + town. Each restricted model is written by merging levels or with an offset.
d$merged <- factor(ifelse(d$town == "c", "b", as.character(d$town)))
d$female <- as.numeric(d$sex == "f")
d$step <- as.integer(d$age) - 1
hypotheses <- list(
  list(text = list("town"), small = "age + sex", L = diag(9)[6:9, ], c = rep(0, 4)),
  list(text = list("town[b] = town[c]"), small = "age + sex + merged", L = rbind(c(0, 0, 0, 0, 0, 1, -1, 0, 0)), c = 0),
  list(text = list("sex[f] = log(0.75)"), small = "age + town + offset(log(0.75) * female)",
       L = diag(9)[5, , drop = FALSE], c = log(0.75)),
  list(text = list("age[60-69] = 2*age[50-59]", "age[70-79]/3 = age[50-59]", "sex[f] = -0.5"),
       small = "step + town + offset(-0.5 * female)", c = c(0, 0, -0.5),
       L = rbind(c(0, -2, 1, 0, 0, 0, 0, 0, 0), c(0, -3, 0, 1, 0, 0, 0, 0, 0), diag(9)[5, ])))
tests <- list()
for (kind in names(families)) for (h in hypotheses) {
  large <- fitted_as(kind, "age + sex + town")
  small <- fitted_as(kind, h$small)
  phi <- summary(large)$dispersion
  gap <- h$L %*% coef(large) - h$c
  link <- predict(small, se.fit = TRUE)
  tests <- c(tests, list(list(
    kind = kind, hypothesis = h$text, df = nrow(h$L), lr = (deviance(small) - deviance(large)) / phi,
    wald = drop(t(gap) %*% solve(h$L %*% vcov(large) %*% t(h$L), gap)),
    score = anova(small, large, test = "Rao")$Rao[2] / phi,
    deviance = deviance(small), df_resid = df.residual(small), aic = AIC(small),
    dispersion = summary(small)$dispersion, fitted = unname(fitted(small)), link_se = unname(link$se.fit),
    coefficients = as.list(coef(small)), se = as.list(sqrt(diag(vcov(small)))))))
}

# Profile limits, on a table thinned until they are skew. In `empty`, town e has no deaths.
thin <- transform(d, deaths = deaths %/% 12)
profiles <- lapply(names(families), function(kind) {
  fit <- fitted_as(kind, "sex + town", thin)
  # confint refers a quasi-likelihood to the normal; this level makes that Student's 95%.
  level <- if (kind == "quasi") 2 * pnorm(qt(0.975, df.residual(fit))) - 1 else 0.95
  limits <- confint(profile(fit, alpha = 0.002, maxsteps = 200, del = 0.05), level = level)
  list(kind = kind, lower = unname(limits[, 1]), upper = unname(limits[, 2]))
})
empty <- transform(d, deaths = deaths * (town != "e"), e = as.numeric(town == "e"))
empty$rest <- factor(ifelse(empty$town == "e", "a", as.character(empty$town)))
whole <- suppressWarnings(fitted_as("exposure", "age + sex + town", empty))
held <- function(value) deviance(fitted_as("exposure", sprintf("age + sex + rest + offset(%.15g * e)", value), empty))
without <- fitted_as("exposure", "age + sex", empty)
boundary <- list(
  upper = uniroot(function(value) held(value) - deviance(whole) - qchisq(0.95, 1), c(-8, 0), tol = 1e-10)$root,
  lr = deviance(without) - deviance(whole), score = anova(without, whole, test = "Rao")$Rao[2],
  sex = unname(confint(profile(fitted_as("exposure", "age + sex + town", droplevels(subset(empty, e == 0))),
                               "sexf", maxsteps = 200, del = 0.05), "sexf")))

# Stepwise searches.
scope <- "(age + sex + region + income)^2"
searches <- list()
for (kind in c("exposure", "trials")) for (criterion in c("aic", "bic")) for (start in c("1", scope)) {
  found <- step(fitted_as(kind, start), list(upper = as.formula(paste("~", scope))), trace = 0,
                direction = "both", k = if (criterion == "aic") 2 else log(nrow(d)))
  searches <- c(searches, list(list(
    kind = kind, criterion = criterion, scope = scope, start = start, steps = as.list(found$anova$Step[-1]),
    value = I(found$anova$AIC), terms = as.list(attr(terms(found), "term.labels")))))
}

write_json(list(version = R.version.string, tables = tables, tests = tests, profiles = profiles, boundary = boundary,
                searches = searches), "search.json", digits = 10, auto_unbox = TRUE, na = "null", null = "null")
