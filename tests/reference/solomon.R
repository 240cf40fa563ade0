# Reference values for Solomon's statistics. Run from this folder: Rscript solomon.R
library(jsonlite)
set.seed(1948)
d <- expand.grid(age = 46:57, period = c("early", "middle", "late"), class = c("A", "B", "C", "D"))
d <- d[-c(12, 24, 60), ]  # groups of unequal size
d$exposure <- round(runif(nrow(d), 8000, 60000))
rate <- 0.005 * exp(0.09 * (d$age - 46) + 0.05 * as.integer(d$class) - 0.03 * as.integer(d$period))
d$deaths <- rnbinom(nrow(d), mu = d$exposure * rate, size = d$exposure * rate / 0.6)
write.csv(d, "solomon.csv", row.names = FALSE, quote = FALSE)
d$y <- sqrt(d$deaths / d$exposure)
d$group <- interaction(d$period, d$class)
fit <- function(formula, rows = d) lm(formula, rows, weights = 4 * exposure)
pooled <- lapply(1:3, function(p) fit(y ~ group * poly(age, p)))
each <- lapply(split(d, d$group), function(rows) lapply(1:3, function(p) fit(y ~ poly(age, p), rows)))
step <- function(fits, p) anova(fits[[p - 1]], fits[[p]])
# bartlett.test and var.test ignore weights, so their fits have them multiplied in.
scaled <- function(f) lm(I(sqrt(weights(f)) * model.response(model.frame(f))) ~ 0 + I(sqrt(weights(f)) * model.matrix(f)))
bartlett <- bartlett.test(lapply(each, function(fits) scaled(fits[[1]])))
ranges <- var.test(scaled(fit(y ~ group * age, d[d$age < 52, ])), scaled(fit(y ~ group * age, d[d$age >= 52, ])))
classes <- bartlett.test(lapply(split(d, d$class), function(rows) scaled(fit(y ~ period * age, rows))))
common <- fit(y ~ group + age)
parallel <- anova(common, pooled[[1]])
curves <- anova(fit(y ~ group + poly(age, 2)), pooled[[2]])
k <- sigma(pooled[[1]])^2
shared <- d[d$age < 57, ]
totals <- aggregate(cbind(Y = y, v = 1 / (4 * exposure)) ~ period + class, shared, sum)
additive <- lm(Y ~ class + period, totals, weights = 1 / v)
squares <- c(drop1(additive)[-1, "Sum of Sq"], deviance(additive))
holed <- lm(Y ~ class + period, totals[-5, ], weights = 1 / v)
write_json(list(
  version = R.version.string,
  squares = sapply(pooled, deviance), df = sapply(pooled, df.residual),
  F = sapply(2:3, function(p) step(pooled, p)$F[2]), p = sapply(2:3, function(p) step(pooled, p)$`Pr(>F)`[2]),
  group_squares = unname(unlist(lapply(each, sapply, deviance))),
  group_cubic_p = unname(sapply(each, function(fits) step(fits, 3)$`Pr(>F)`[2])),
  limits = deviance(pooled[[1]]) / qchisq(c(0.95, 0.05), df.residual(pooled[[1]])),
  p_one = pchisq(deviance(pooled[[1]]), df.residual(pooled[[1]]), lower.tail = FALSE),
  arcsine_k = sigma(fit(asin(y) ~ group * age))^2,
  bartlett = unname(c(bartlett$statistic, bartlett$p.value)),
  classes = unname(c(classes$statistic, classes$p.value)),
  ranges = unname(c(ranges$statistic, ranges$p.value)),
  parallel = c(parallel$Df[2], parallel$F[2], parallel$`Pr(>F)`[2]),
  curves = c(curves$Df[2], curves$F[2], curves$`Pr(>F)`[2]),
  slope = c(coef(common)[["age"]], sqrt(k * summary(common)$cov.unscaled["age", "age"])),
  Y = totals$Y, two_way = squares,
  two_way_p = pf(squares / c(3, 2, 6) / k, c(3, 2, 6), df.residual(pooled[[1]]), lower.tail = FALSE),
  class_b = c(coef(additive)[["classB"]], sqrt(k * summary(additive)$cov.unscaled["classB", "classB"])),
  holed = c(drop1(holed)[-1, "Sum of Sq"], deviance(holed)),
  wilson = as.numeric(prop.test(84 / 1.5, 300 / 1.5, correct = FALSE)$conf.int)
), "solomon.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
