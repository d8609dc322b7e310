library(mgcv)

fit <- function(data) {
  g <- bam(y ~ s(x0) + s(x1) + s(x2) + s(x3), nb(), data, discrete = TRUE, nthreads = threads)
  c(theta = g$family$getTheta(TRUE), edf = sum(g$edf))
}
