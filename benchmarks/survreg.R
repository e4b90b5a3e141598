# Times survreg on the weightings of a table's rows. Prints the seconds, then each Weibull shape.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
people <- read.csv(arguments[1])
people$lower[people$lower == 0] <- NA
counts <- as.matrix(read.csv(arguments[2], header = FALSE))

shapes <- function() {
  apply(counts, 1, function(count) {
    drawn <- people[rep(seq_along(count), count), ]
    1 / survreg(Surv(lower, upper, type = "interval2") ~ 1, data = drawn)$scale
  })
}
found <- shapes()
cat(replicate(as.integer(arguments[3]), system.time(shapes())[["elapsed"]]), "\n")
cat(format(found, digits = 10), "\n")
