library(glmmTMB)

fit <- function(data) {
  m <- glmmTMB(y ~ x + (x | g), transform(data, g = factor(g)), nbinom2,
               control = glmmTMBControl(parallel = threads))
  v <- VarCorr(m)$cond$g
  c(theta = sigma(m), slope = fixef(m)$cond[["x"]], loglik = -m$fit$objective, sd = sqrt(v[1, 1]),
    cor = attr(v, "correlation")[1, 2])
}
