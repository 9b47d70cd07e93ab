# grf's causal survival forest, with its defaults, on one thread.
# It reads a table of time, event, arm and covariates, and prints the seconds and then each effect.
suppressMessages(library(grf))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- as.matrix(read.csv(arguments[1], header = FALSE))
seconds <- system.time(forest <- causal_survival_forest(
  cohort[, -(1:3)], cohort[, 1], cohort[, 3], cohort[, 2],
  horizon = as.numeric(arguments[2]), num.threads = 1, seed = 1
))[["elapsed"]]
cat(seconds, predict(forest)$predictions, sep = "\n")
