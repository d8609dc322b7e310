library(mgcv)

fit <- function(data) {
  n <- max(data$area) + 1
  width <- floor(sqrt(n))
  near <- lapply(setNames(0:(n - 1), 0:(n - 1)), function(i) {
    j <- i + c(-width, -1, 1, width)
    1 + j[j >= 0 & j < n & (abs(i - j) == width | i %/% width == j %/% width)]
  })
  data$area <- factor(data$area)
  g <- gam(y ~ x + s(area, bs = "mrf", xt = list(nb = near)), nb(), data, method = "REML",
           control = gam.control(nthreads = if (nrow(data) > 5000) threads else 1))
  c(theta = g$family$getTheta(TRUE), edf = sum(g$edf), slope = coef(g)[["x"]])
}
