library(gnm)

fit <- function(data) {
  set.seed(1)
  data <- transform(data, age = factor(age), year = factor(year))
  g <- gnm(y ~ Mult(age, year) + offset(log(exposure)), eliminate = age, family = poisson,
           data = data, verbose = FALSE)
  c(deviance = deviance(g))
}
