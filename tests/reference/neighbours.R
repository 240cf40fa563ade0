# Reference values for rw2() and spatial(). From the project's root: Rscript tests/reference/neighbours.R
library(jsonlite)
suppressMessages(library(mgcv))
set.seed(1)

# A mainland of 5 x 5 districts, a chain of four, a pair, and two islands.
names <- sprintf("d%02d", 1:33)
component <- rep(c("mainland", "chain", "pair", "north", "south"), c(25, 4, 2, 1, 1))
place <- expand.grid(x = 1:5, y = 1:5)
A <- matrix(0, 33, 33, dimnames = list(names, names))
A[1:25, 1:25] <- as.matrix(dist(place)) == 1
A[cbind(c(26, 27, 28, 30), c(27, 28, 29, 31))] <- 1
A <- pmax(A, t(A))
neighbours <- function(own) setNames(lapply(own, function(i) which(A[i, own] > 0)), names[own])
effect <- c(0.3 * sin(place$x / 1.5) + 0.1 * place$y, 0.6 + 0.1 * (1:4), -0.2, -0.1, 0.5, -0.4) + rnorm(33, sd = 0.15)

bands <- c("0", "1-4", "5-14", "15-24", "25-29", "30-34", "35-49", "50-64", "65-69", "70-89")
middles <- c(0.5, 3, 10, 20, 27.5, 32.5, 42.5, 57.5, 67.5, 80)
map <- expand.grid(district = factor(names), age = factor(bands, bands))
map$years <- round(runif(nrow(map), 300, 3000))
map$deaths <- rpois(nrow(map), map$years * exp(effect[map$district] - 6 + (sin(middles / 12) + middles / 30)[map$age]))
map$component <- component[map$district]
mainland <- droplevels(map[map$component == "mainland", ])
mainland$same <- mainland$district
single <- data.frame(age = factor(20:49), years = 20000)
single$deaths <- rpois(30, single$years * exp(-6 + 0.5 * sin(1:30 / 4) + 1:30 / 20))

# Each change of slope, over its variance: the mean of the gaps beside it.
bends <- function(x, labels) {
  gaps <- diff(x)
  D <- diff(diff(diag(length(x))) / gaps) / sqrt((gaps[-1] + gaps[-length(gaps)]) / 2)
  structure(crossprod(D), dimnames = list(labels, labels))
}
# The proper prior of the manual: differences scaled to a typical variance of 1, and a penalty on each mean.
differences <- diag(rowSums(A)) - A
typical <- exp(mean(log(diag(MASS::ginv(differences[1:25, 1:25])))))
sizes <- as.vector(table(component)[component])
proper <- typical * differences + outer(component, component, "==") / ifelse(component == "mainland", sizes, sizes^2)
Z <- model.matrix(~ 0 + district, map)

case <- function(table, ours, theirs, ...) {
  data <- get(table)
  fit <- gam(update(theirs, deaths ~ . + offset(log(years))), poisson, data, method = "REML",
             control = gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10)), ...)
  found <- predict(fit, se.fit = TRUE)
  list(table = unbox(table), formula = unbox(ours), edf = unbox(sum(fit$edf)), lambda = unname(fit$sp),
       eta = round(as.vector(found$fit - log(data$years)), 7), se = round(as.vector(found$se.fit), 7))
}
cases <- list(
  "equal gaps" = case("single", "rw2(age)", ~ s(age, bs = "mrf", xt = list(penalty = bends(1:30, 20:49)))),
  "connected" = case("mainland", "age + spatial(district)",
                     ~ age + s(district, bs = "mrf", xt = list(nb = neighbours(1:25)))),
  "all three" = case("mainland", "rw2(age) + spatial(district) + random(district)",
                     ~ s(age, bs = "mrf", xt = list(penalty = bends(middles, bands))) +
                       s(district, bs = "mrf", xt = list(nb = neighbours(1:25))) + s(same, bs = "re")),
  "free components" = case("map", "age + component + spatial(district)",
                           ~ age + s(district, bs = "mrf", xt = list(nb = neighbours(1:33)))),
  "shrunken components" = case("map", "age + spatial(district)", ~ age + Z, paraPen = list(Z = list(proper)))
)
pairs <- which(A > 0 & upper.tri(A), arr.ind = TRUE)
result <- list(mgcv = unbox(as.character(packageVersion("mgcv"))), map = as.list(map), single = as.list(single),
               pairs = list(district = names[pairs[, 1]], neighbour = names[pairs[, 2]]), cases = cases)
writeLines(toJSON(result, digits = NA), "tests/reference/neighbours.json")
