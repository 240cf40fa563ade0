# Life expectancy by county, sex and year from the national study's tables, by TMB's Laplace approximation.
#
#   Rscript national.R DIR [TABLES] [DRAWS]     writes DIR/tmb-TABLES.csv, and prints the CPU seconds of each stage
#
# TABLES is one of
#   all       the four tables, as analysis.toml has them. The national rows make the Hessian dense.
#   states    without the national table, which is the sum of the states'. The Hessian has a dense block a state.
#   counties  the two county tables, with the national rates as a known offset. The Hessian has 3 x 3 blocks.
# The tables' likelihoods are multiplied, with no allowance for their counting the same deaths.
# All coefficients are integrated out (REML), so the outer search is over the standard deviations alone.
suppressMessages({library(TMB); library(Matrix)})
arguments <- commandArgs(TRUE)
folder <- arguments[1]
tables <- if (length(arguments) > 1) arguments[2] else "states"
draws <- if (length(arguments) > 2) as.integer(arguments[3]) else 200

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
library_path <- file.path(here, "national")
if (!file.exists(dynlib(library_path))) compile(paste0(library_path, ".cpp"), "-O2 -g0", framework = "TMBad")
dyn.load(dynlib(library_path))
invisible(config(tmbad.sparse_hessian_compress = as.integer(Sys.getenv("COMPRESS", "0")), DLL = "national"))

spent <- sum(proc.time()[1:2])
stage <- function(name) {
  now <- sum(proc.time()[1:2])
  cat(sprintf("%s %.1f s\n", name, now - spent))
  spent <<- now
}
read <- function(name, ...) read.csv(file.path(folder, paste0(name, ".csv")), ...)
counts <- function(name) as.integer(sub("Suppressed", "-1", read(name, colClasses = "character")$deaths))

counties <- read("counties")
ages <- read("ages")
n <- nrow(counties)
people <- array(as.numeric(read("population")$population), c(10, 19, 2, n))
curve <- mgcv::smoothCon(mgcv::s(age70, bs = "ps", k = 18), ages, absorb.cons = TRUE, diagonal.penalty = TRUE)[[1]]
bent <- diag(curve$S[[1]]) > 1e-8
female <- rep(0:1, each = 19)
both <- rbind(curve$X, curve$X)
by_age <- cbind(rep(ages$infant, 2), female, both, both * female)
by_year <- diag(10)[, -1]
penalty <- c(0, 0, bent, 2 * bent)
crude <- log(pmax(abs(counts("national")), 0.5) / as.vector(rowSums(people, dims = 3)))
offset <- numeric(380)
start <- solve(crossprod(cbind(1, by_age)) + diag(1e-4, ncol(by_age) + 1), crossprod(cbind(1, by_age), colMeans(matrix(crude, 10))))
if (tables == "counties") {
  offset <- crude
  by_age <- matrix(female)
  by_year <- matrix(1:10 - 5.5)
  penalty <- 0
  start <- c(0, 0)
}
by_county <- sparse.model.matrix(~ 0 + state + deprivation, counties)
data <- list(
  people = people, state = as.integer(factor(counties$state)) - 1L, band = c(0L, 1L, rep(2:9, each = 2), 10L),
  national = if (tables == "all") counts("national") else integer(),
  states = if (tables != "counties") counts("states") else integer(),
  county_years = counts("county_years"), county_ages = counts("county_ages"), offset = offset,
  by_age = as(Matrix(by_age, sparse = TRUE), "TsparseMatrix"), by_year = as(Matrix(by_year, sparse = TRUE), "TsparseMatrix"),
  by_county = as(by_county, "TsparseMatrix"), penalty = as.integer(penalty), age70 = ages$age70, time = as.numeric(poly(1:10, 1))
)
parameters <- list(
  level = rep(start[1], n), slope = numeric(n), trend = numeric(n), of_age = start[-1], of_year = numeric(ncol(by_year)),
  of_county = c(rep(start[1], ncol(by_county) - 1), 0), log_sd = log(c(0.1, 0.1, 0.1, 0.3, 0.1))
)
map <- if (tables == "counties") list(log_sd = factor(c(1:3, NA, NA))) else list()
stage("reading")

model <- MakeADFun(data, parameters, map, random = setdiff(names(parameters), "log_sd"), DLL = "national", silent = TRUE)
stage("taping")
centre <- model$fn(model$par)
stage("first value")
best <- nlminb(model$par, function(x) model$fn(x) - centre - 1, model$gr, scale = sqrt(c(n, n, n, 15, 15))[seq_along(model$par)],
               control = list(rel.tol = 1e-4))
stage(sprintf("fitting (%s, %d values, %d gradients)", best$message, best$evaluations[1], best$evaluations[2]))
cat("sd", signif(exp(best$par), 3), "\n")

life_expectancy <- function(x) {
  p <- split(x, factor(names(mode), unique(names(mode))))
  common <- array(offset + outer(drop(by_year %*% p$of_year), drop(by_age %*% p$of_age), "+"), c(10, 19, 2))
  timed <- exp(outer(rep(data$time, 2), p$trend))
  alive <- 1
  total <- 0
  for (a in 1:19) {
    rate <- timed * outer(exp(as.vector(common[, a, ])), exp(p$level + p$slope * data$age70[a]))
    dying <- if (a == 1) rate / (1 + 0.86 * rate) else if (a < 19) 1 - exp(-(if (a == 2) 4 else 5) * rate) else 1
    total <- total + alive * dying / rate
    alive <- alive * (1 - dying)
  }
  as.vector(total)
}
at <- model$env$last.par.best
mode <- at[model$env$random]
root <- Cholesky(model$env$spHess(at, random = TRUE), LDL = FALSE, super = TRUE)
set.seed(1)
noise <- as.matrix(solve(root, solve(root, matrix(rnorm(length(mode) * draws), ncol = draws), system = "Lt"), system = "Pt"))
ex <- life_expectancy(mode)
squares <- 0
for (i in seq_len(draws)) squares <- squares + (life_expectancy(mode + noise[, i]) - ex)^2
half <- qnorm(0.975) * sqrt(squares / draws)
write.csv(cbind(read("truth")[1:3], ex, ex_lower = ex - half, ex_upper = ex + half),
          file.path(folder, paste0("tmb-", tables, ".csv")), row.names = FALSE)
stage("life tables")
