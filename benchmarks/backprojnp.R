# surveillance::backprojNP on its C path. Arguments: counts (a series a row), the incubation's
# yearly chances, and then "estimate" with values of k, or "time" with bootstrap replicates.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(arguments[1], header = FALSE))
chances <- scan(arguments[2], quiet = TRUE)
numbers <- as.numeric(arguments[-(1:3)])

project <- function(series, k, replicates = -1) {
  backprojNP(series, chances, control = list(k = k, B = replicates, eq3a.method = "C"))
}

if (arguments[3] == "estimate") {
  for (k in numbers) for (row in seq_len(nrow(counts))) {
    cat(upperbound(project(sts(as.vector(counts[row, ])), k)), "\n")
  }
} else {
  series <- lapply(seq_len(nrow(counts)), function(row) sts(as.vector(counts[row, ])))
  for (one in series[1:2]) project(one, 2)
  for (one in series) {
    start <- Sys.time()
    project(one, 2, numbers[1])
    cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
  }
}
