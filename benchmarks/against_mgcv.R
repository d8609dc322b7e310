# Fit each model in <folder>/models.csv that has no result yet, and write <seed>.result,
# with its CPU time in <seed>.seconds.
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
models <- read.csv(file.path(folder, "models.csv"))

for (i in seq_len(nrow(models))) {
  m <- models[i, ]
  path <- file.path(folder, paste0(m$seed, ".result"))
  if (file.exists(path)) next
  data <- read.csv(file.path(folder, paste0(m$seed, ".csv")), stringsAsFactors = TRUE)
  name <- if (m$family == "gamma") "Gamma" else m$family
  family <- do.call(name, c(if (name == "negbin") list(theta = m$theta), list(link = m$link)))
  start <- proc.time()
  result <- tryCatch({
    fit <- suppressWarnings(gam(as.formula(m$formula), family, data, method = m$method,
                                select = as.logical(m$select), gamma = m$gamma))
    stopped <- fit$outer.info$conv
    converged <- fit$converged && (is.null(stopped) || stopped == "full convergence")
    theta <- if (name == "nb") fit$family$getTheta(TRUE) else NaN
    c(fit$gcv.ubre, sum(fit$edf), converged, theta, fit$sp)
  }, error = function(e) c(NaN, NaN, 0, NaN))
  writeLines(format(sum((proc.time() - start)[1:2])), sub("result$", "seconds", path))
  writeLines(sprintf("%.12g", result), path)
}
