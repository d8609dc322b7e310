# Fit each model in <folder>/models.csv by scam, and write the seconds and then the linear predictor.
suppressMessages({library(mgcv); library(scam)})
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))
for (i in c(1, seq_len(nrow(models)))) {
  data <- read.csv(file.path(folder, paste0(i, ".csv")))
  seconds <- system.time(fit <- scam(as.formula(models$formula[i]), models$family[i], data))
  writeLines(sprintf("%.10g", c(sum(seconds[1:2]), predict(fit))), file.path(folder, paste0(i, ".result")))
}
