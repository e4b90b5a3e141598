# Times msm on the transplant panel. Prints, for each fit: -2 log-likelihood, then the seconds.
library(msm)
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
moves <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))

for (covariates in list(NULL, ~sex)) {
  fit <- function() {
    msm(state ~ years, subject = PTNUM, data = visits, qmatrix = moves, gen.inits = TRUE,
        deathexact = 4, covariates = covariates)
  }
  fitted <- fit()
  seconds <- replicate(as.integer(arguments[2]), system.time(fit())[["elapsed"]])
  cat(format(fitted$minus2loglik, digits = 12), seconds, "\n")
}
