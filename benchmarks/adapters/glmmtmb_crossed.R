library(glmmTMB)

fit <- function(data) {
  m <- glmmTMB(y ~ x + (1 | a) + (1 | b), transform(data, a = factor(a), b = factor(b)), nbinom2,
               control = glmmTMBControl(parallel = threads))
  v <- VarCorr(m)$cond$a
  c(theta = sigma(m), slope = fixef(m)$cond[["x"]], loglik = -m$fit$objective, sd = sqrt(v[1, 1]))
}
