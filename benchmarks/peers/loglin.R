# Rscript loglin.R FILE SWEEPS SHAPE MARGIN...: replace the table in FILE by its fit, and print the best time.
args <- commandArgs(trailingOnly = TRUE)
numbers <- lapply(strsplit(args[-1], ","), as.integer)
shape <- numbers[[2]]
cells <- array(readBin(args[1], "double", prod(shape)), shape)
times <- c()
while (length(times) < 5 && sum(times) < ifelse(length(times) == 1, 60, 10)) {
  times <- c(times, system.time(suppressWarnings(
    fitted <- loglin(cells, numbers[-(1:2)], fit = TRUE, eps = 0, iter = numbers[[1]], print = FALSE)$fit
  ))[["elapsed"]])
}
writeBin(as.vector(fitted), args[1])
cat(max(min(times), 0.001))
