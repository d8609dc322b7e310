# Fit one model to the columns in a folder, and print its CPU seconds, edf and linear predictor.
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
files <- list.files(given[1], full.names = TRUE)
data <- setNames(lapply(files, function(path) drop(as.matrix(read.table(path)))), basename(files))
seconds <- Inf
for (i in seq_len(as.integer(given[4]))) {
  used <- system.time(fit <- gam(as.formula(given[2]), get(given[3])(), data, method = "REML"))
  seconds <- min(seconds, used[["user.self"]] + used[["sys.self"]])
}
cat(sprintf("%.12g", c(seconds, sum(fit$edf), fit$linear.predictors)))
