# Fit each model in <folder>/models.csv, and write its log likelihood and least CPU time to r.csv.
suppressMessages({library(glmmTMB); library(pscl); library(mgcv)})
folder <- commandArgs(TRUE)[1]
repeats <- as.integer(commandArgs(TRUE)[2])
models <- read.csv(file.path(folder, "models.csv"), colClasses = "character")
rows <- lapply(seq_len(nrow(models)), function(i) {
  d <- read.csv(file.path(folder, paste0(models$table[i], ".csv")), stringsAsFactors = TRUE)
  f <- as.formula(models$formula[i])
  if (startsWith(models$family[i], "truncated")) d <- d[d[[all.vars(f)[1]]] > 0, ]
  call <- str2lang(models$call[i])
  seconds <- Inf
  for (run in seq_len(repeats))
    seconds <- min(seconds, sum(system.time(fit <- suppressWarnings(eval(call)))[1:2]))
  data.frame(loglik = as.numeric(logLik(fit)), seconds = seconds)
})
write.csv(do.call(rbind, rows), file.path(folder, "r.csv"), row.names = FALSE)
