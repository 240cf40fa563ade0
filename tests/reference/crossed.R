# Writes crossed.json. Run from this folder: Rscript crossed.R
suppressMessages(library(lme4))
set.seed(8)
n <- 120
d <- expand.grid(a = paste0("a", 1:n), b = paste0("b", 1:n))[sample(n * n, 900), ]
d$years <- sample(200:2000, nrow(d), replace = TRUE)
d$events <- rpois(nrow(d), d$years / 100 * exp(rnorm(n, 0, 0.5)[d$a] + rnorm(n, 0, 0.3)[d$b]))
fit <- glmer(events ~ (1 | a) + (1 | b) + offset(log(years)), d, poisson, nAGQ = 0)  # joint modes, as ours are
effects <- as.data.frame(ranef(fit))
# The errors of the intercept and the effects together, at lme4's estimates. Its own take the intercept as known.
X <- cbind(1, as.matrix(getME(fit, "Z")))
sd <- sapply(VarCorr(fit), attr, "stddev")
precision <- c(0, rep(sd^-2, sapply(ranef(fit), nrow)))
se <- sqrt(diag(solve(crossprod(X, X * fitted(fit)) + diag(precision))))
jsonlite::write_json(list(
  version = paste(R.version.string, "lme4", packageVersion("lme4")), data = as.list(d)[1:4], sd = unname(sd),
  names = c("(Intercept)", sprintf("random(%s)[%s]", effects$grpvar, effects$grp)),
  estimate = unname(c(fixef(fit), effects$condval)), se = unname(se)
), "crossed.json", digits = 6, auto_unbox = TRUE)
