library(glmmTMB)

# glmmTMB 1.1.5 has no penalised smooths, so it gets a fixed spline of the same width.
fit <- function(data) {
  g <- glmmTMB(y ~ splines::ns(x, 9) + (1 | g), transform(data, g = factor(g)), nbinom2,
               control = glmmTMBControl(parallel = threads))
  c(theta = sigma(g))
}
