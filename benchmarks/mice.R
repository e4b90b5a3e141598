# Chained equations with mice's default methods, apart for each sex, as hivPlatform runs them.
# Arguments: a case file, and the file for its stacked copies.
suppressMessages(library(mice))
paths <- commandArgs(trailingOnly = TRUE)
cases <- read.csv(paths[1], na.strings = c("", "UNK"))
copies <- 5
stacked <- lapply(split(cases, cases$gender), function(own) {
  year <- as.integer(substr(own$dateofdiagnosisisodate, 1, 4))
  aids <- own$dateofaidsdiagnosisisodate
  data <- data.frame(
    age = own$age, root = sqrt(own$cd4_num), route = factor(own$transmission),
    local = factor(own$regionoforigin == "REPCOUNTRY"),
    aids = !is.na(aids) & aids <= own$dateofdiagnosisisodate, spline = splines::ns(year, df = 4)
  )
  # Women have one route here, which mice would leave missing as a constant.
  if (nlevels(data$route) == 1) data$route[] <- levels(data$route)
  imputed <- suppressWarnings(mice(data, m = copies, maxit = 10, seed = 1, printFlag = FALSE))
  do.call(rbind, lapply(seq_len(copies), function(copy) {
    filled <- complete(imputed, copy)
    transform(own, cd4_num = round(filled$root^2), transmission = filled$route, Imputation = copy)
  }))
})
write.csv(do.call(rbind, stacked), paths[2], row.names = FALSE, na = "")
