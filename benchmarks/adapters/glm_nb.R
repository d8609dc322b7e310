library(MASS)

fit <- function(data) {
  g <- glm.nb(y ~ x0 + x1 + x2 + x3, data)
  c(theta = g$theta, slope = coef(g)[["x0"]])
}
