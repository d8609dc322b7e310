library(mgcv)

fit <- function(data) {
  g <- gam(y ~ s(x0) + s(x1) + s(x2) + s(x3), nb(), data, method = "REML",
           control = gam.control(nthreads = if (nrow(data) > 5000) threads else 1))
  c(theta = g$family$getTheta(TRUE), edf = sum(g$edf))
}
