# Records R's columns and fits for the tests. Run in this folder:
#   Rscript record.R
# A training column is recorded as its product with cos(1:n), which keeps the file small.
suppressMessages({library(splines); library(MASS); library(pscl); library(glmmTMB); library(lme4)})
n <- 240; i <- 1:n; set.seed(4)
d <- data.frame(x = round(2 + sin(i) + i / 100, 3), z = (i * 7) %% 11, tied = pmax((i * 5) %% 13, 5),
                a = factor(c("p", "q", "r", "s")[i %% 4 + 1]), g = factor(paste0("g", 10 + (i - 1) %/% 12)))
slopes <- matrix(rnorm(60, sd = 0.5), 20)[d$g, ]
d$y <- rpois(n, exp(1.5 + rowSums(slopes * cbind(1, 2 * ns(d$z, 2)))))
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE)
new <- data.frame(x = c(-1, 1.5, 3.21, 7), z = c(-2, 0, 4.5, 13), tied = c(4, 5, 12, 14), a = "q")

# The new rows reach past the range of the data. R cannot repeat `trained_only` on them.
with_new <- c(
  "ns(x)", "ns(x, 2)", "ns(x, df = 5)", "ns(x, 4, intercept = TRUE)", "ns(x, knots = 3)", "ns(z, 3):a",
  "ns(x, knots = c(4, 2, 3), Boundary.knots = c(0, 6))", "ns(x, df = 4, Boundary.knots = c(2, 4))",
  "ns(x, knots = quantile(x, c(.25, .5)), Boundary.knots = range(x) + c(-1, 1))", "ns(tied, 4)",
  "ns(log(z + 3), knots = median(log(z + 3)))", "ns(x, knots = seq(min(x) + 1, max(x) - 1, length.out = 3))",
  "bs(x)", "bs(x, degree = 2)", "splines::bs(x, df = 6)", "splines::bs(x, 5, degree = 1)",
  "splines::bs(x, df = 5, intercept = TRUE)", "bs(x, df = 5, Boundary.knots = c(2, 4))",
  "bs(x, knots = c(2, 3, 3), degree = 2, Boundary.knots = c(0, 6))", "splines::bs(tied, 6)",
  "stats::poly(x, z, degree = 3)", "poly(x, z, tied, degree = 2, raw = TRUE)")
trained_only <- c(
  "splines::bs(-tied, 6)",
  "cut(x, 3)", "cut(z, 5, right = FALSE)", "cut(1000 * x, breaks = 4, dig.lab = 2)", "cut(z, 2, labels = FALSE)",
  "cut(x, quantile(x), include.lowest = TRUE)", "cut(z, quantile(z, 0:3/3), include.lowest = TRUE)",
  "C(a, contr.sum)", "C(a, sum) * x", "0 + C(a, sum)", "C(a, helmert)", "C(a, contr.poly)", "C(a, SAS)",
  "C(a, contr.treatment(4, base = 2))", "C(a, treatment, base = 3)", "polym(x, z, degree = 2)",
  "C(a, matrix(c(1, -1, 0, 0, 1, 1, -2, 0, 2, 0, 0, 5), 4))", "as.logical(z)", "dummy(a, \"r\")",
  "as.numeric(as.character(factor(z))) + as.character(a)", "scale(x, center = median(x), scale = var(z))",
  "I(x > quantile(x, 0.9)) + I(z/sum(z))", "qlogis(x/6) + plogis(x) + qnorm(x/6) + pnorm(x)",
  "asin(x/6) + acos(x/7) + atan(x) + atan2(z, x) + sinh(x) + cosh(x) + asinh(z) + atanh(x/6)",
  "ns(x, df = length(unique(z)) - 2 * nlevels(a))", "ns(x, df = round(length(x)/70)) + ns(z, min(2, 5))",
  "scale(x)[, 1] + poly(z, 3)[, 2] + c(scale(tied)) + as.vector(x^2) + drop(z) + unclass(a)",
  "sinpi(x) + cospi(x) + lgamma(x) + lfactorial(z) + rowSums(cbind(x, z)) + rowMeans(cbind(x, 1))")
columns <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), d)
  X <- model.matrix(terms(frame), frame)
  found <- list(probe = I(c(cos(i) %*% X)), names = I(colnames(X)))
  if (text %in% with_new)
    found$new <- unname(model.matrix(terms(frame), model.frame(terms(frame), new, xlev = .getXlevels(terms(frame), frame))))
  found
}
by_text <- function(texts, f) suppressWarnings(sapply(texts, f, simplify = FALSE))

tight <- glm.control(epsilon = 1e-12, maxit = 100)
fits <- by_text(c("y ~ ns(x, 3) + a", "y ~ bs(x, df = 5) + a", "y ~ a * bs(z, knots = 5, degree = 2)"), function(text) {
  fit <- glm.nb(as.formula(text), d, control = tight)
  link <- predict(fit, new, se.fit = TRUE)
  list(loglik = c(logLik(fit)), link = unname(link$fit), se = unname(link$se.fit))
})

chemists <- read.csv("../../bayes_nbgam/data/bundled/biochemists.csv")
two_parts <- function(fitter, control) function(text) {
  fit <- fitter(as.formula(text), chemists, dist = "negbin", control = control(reltol = 1e-14))
  list(loglik = c(logLik(fit)), count = I(unname(coef(fit, "count"))), zero = I(unname(coef(fit, "zero"))),
       mean = unname(predict(fit, chemists[c(1, 400, 900), ])))
}
parts <- c("art ~ . | 1", "art ~ fem + ment | .", "art ~ ns(ment, 2) + offset(log(phd)) | ment + offset(phd/4)")
mixed <- glmmTMB(y ~ ns(z, 2) + (ns(z, 2) | g), d, family = poisson)

writeLines(jsonlite::toJSON(list(
  new = new, columns = by_text(c(with_new, trained_only), columns), fits = fits,
  zinb = by_text(parts, two_parts(zeroinfl, zeroinfl.control)),
  hurdle_nb = by_text(parts, two_parts(hurdle, hurdle.control)),
  mixed = list(loglik = c(logLik(mixed)), coef = unname(fixef(mixed)$cond))
), digits = 11, auto_unbox = TRUE), "answers.json")
