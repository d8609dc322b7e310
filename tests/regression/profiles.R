# Print the profile limits that test_boundary_intervals.py holds: Rscript profiles.R
suppressMessages({library(glmmTMB); library(mgcv)})
d <- read.csv("sites.csv")
d[c("site", "plot", "row")] <- lapply(d[c("site", "plot", "row")], factor)
limit <- function(name, score, best, range, level = 0.95) {
  rise <- function(x) score(x) - best - qchisq(level, 1) / 2
  cat(name, uniroot(rise, range, tol = 1e-5)$root, "\n")
}
# glmmTMB's first variance is that of the plots within sites.
plots <- function(name, f, family, reml, ...) {
  score <- function(sd) -logLik(glmmTMB(f, d, family, REML = reml,
    start = list(theta = c(log(sd), 0)), map = list(theta = factor(c(NA, 1)))))
  limit(name, score, score(1e-5), c(0.02, 0.6), ...)
}
plots("poisson", p ~ x + (1 | site / plot), poisson, TRUE)
plots("poisson at 0.8", p ~ x + (1 | site / plot), poisson, TRUE, level = 0.8)
plots("gaussian", u ~ x + (1 | site / plot), gaussian, TRUE)
plots("gaussian by ML", u ~ x + (1 | site / plot), gaussian, FALSE)

reml <- function(f, family, ...) gam(f, family, d, method = "REML", ...)$gcv.ubre
f <- y ~ s(x) + s(z) + s(site, bs = "re")
limit("log sp of s(z)", function(x) reml(f, nb(), sp = c(-1, exp(x), -1)), reml(f, nb()), c(-6, 6))
f <- p ~ x + s(site, bs = "re") + s(site, plot, bs = "re")
limit("theta", function(x) reml(f, nb(theta = x)), reml(f, nb()), c(5, 200))
