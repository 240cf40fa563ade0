# Reference values for tests/design. From the project's root: Rscript tests/reference/design.R
library(jsonlite)
suppressMessages(library(mgcv))
set.seed(1)

# model.matrix on a full grid. A column is recorded as its name and its product with sin(1), sin(2), ...
# P stands for poly(z, 2), orthonormal over the levels of z, and K for a named contrast of c.
z <- c(1, 2, 4, 8)
grid <- expand.grid(a = paste0("a", 1:2), b = paste0("b", 1:3), c = paste0("c", 1:4), d = paste0("d", 1:2),
                    x = c(-1, 0.5, 3), z = 1:4)
grid$P <- unclass(poly(z, 2))[grid$z, ]
grid$K <- c(3, -1, -1, -1)[grid$c]
chosen <- c("1", "a", "0 + a", "a - 1", "-1 + a + b", "a + -1", "0 + a + 1", "a - 0", "a:b", "0 + a:b", "a + a:b",
            "b + a:b", "b:a + a", "a*b*c", "a*b*c - a:b", "a*b*c - a", "a*b - a:b + b:a", "(a + b + c + d)^2",
            "(a + b + c + d)^3", "(a:b + c + d)^2", "a:b + a:c + b:c", "a:b + b:c", "a:b:c + a:b", "0 + x + a:x",
            "0 + x + a:x + b", "0 + x + x:a + x:b", "0 + x:a + b:c", "0 + x", "a:x", "x + a:x", "a*P", "a:P + b:P",
            "0 + P + a:P", "K + a:K", "0 + K + c", "(a + b):(c + d)", "(a + b)*(c + x)", "c + a:b - (d - d)",
            "0 + a + a:(b + c + P + d:P)", "0 + a + a:(b + c + d + P)^2", "a - (a - 1) + b", "(a)^2")
random_expression <- function(depth) {
  if (depth == 0) return(sample(c("a", "b", "c", "d", "x", "P", "K"), 1, prob = c(3, 3, 2, 2, 2, 1, 1)))
  left <- random_expression(depth - 1)
  right <- random_expression(sample(depth, 1) - 1)
  switch(sample(7, 1), paste(left, "+", right), paste0(left, ":", right), paste0(left, "*", right),
         sprintf("(%s):(%s)", left, right), sprintf("(%s)*(%s)", left, right), sprintf("(%s + %s)^2", left, right),
         sprintf("((%s)*(%s) - (%s) + %s)", left, right, right, random_expression(0)))
}
drawn <- replicate(160, paste0(sample(c("", "0 + "), 1), random_expression(sample(2:3, 1))))
matrices <- lapply(unique(c(chosen, drawn)), function(text) {
  formula <- as.formula(paste("~", text))
  X <- model.matrix(formula, grid)
  list(formula = unbox(text), terms = attr(terms(formula), "term.labels"), columns = colnames(X),
       products = round(as.vector(sin(seq_len(nrow(X))) %*% X), 9))
})
matrices <- Filter(function(case) length(case$columns) %in% 1:60, matrices)

bands <- c(0.5, 3, seq(7.5, 82.5, 5), 90)
natural <- lapply(c(1, 2, 3, 6, 18), function(k) unclass(splines::ns(bands, df = k))[, , drop = FALSE])

# A P-spline's fitted values, with the trace of its hat matrix to fix the smoothness.
y <- sin(bands / 12) + rnorm(length(bands), sd = 0.2)
smooths <- lapply(c(5, 12), function(k) {
  fit <- gam(y ~ s(bands, bs = "ps", k = k), sp = 0.7)
  list(k = unbox(k), edf = unbox(sum(fit$edf)), fitted = as.vector(fitted(fit)))
})

writeLines(
  toJSON(list(version = unbox(R.version.string), mgcv = unbox(as.character(packageVersion("mgcv"))),
              matrices = matrices, helmert = unname(contr.helmert(5)), bands = bands, natural = natural, y = y,
              smooths = smooths), digits = 13),
  "tests/reference/design.json"
)
