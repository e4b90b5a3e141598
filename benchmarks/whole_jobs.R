# One job as a user would script it: read the file, fit, print. Arguments: the job and the file.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]

if (job == "stages") {
  library(msm)
  moves <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
  print(msm(state ~ time, subject = subject, data = read.csv(arguments[2]), qmatrix = moves,
            gen.inits = TRUE, deathexact = 4))
} else if (job == "incubation") {
  library(survival)
  people <- read.csv(arguments[2])
  people$lower[people$lower == 0] <- NA
  print(summary(survreg(Surv(lower, upper, type = "interval2") ~ 1, data = people)))
} else if (job == "backcalc") {
  suppressMessages(library(surveillance))
  counts <- sts(read.csv(arguments[2])$cases)
  chances <- scan(file.path(dirname(arguments[2]), "chances.txt"), quiet = TRUE)
  control <- list(k = 2, B = 200, eq3a.method = "C")
  print(upperbound(backprojNP(counts, chances, control = control)))
}
