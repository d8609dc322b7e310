# Record scam's curves, and mgcv's fits with sp= and pc=: Rscript record.R
suppressMessages({library(mgcv); library(scam)})
d <- read.csv("../../bayes_nbgam/data/bundled/gamsim.csv")
d$g <- factor(rep(1:2, length.out = nrow(d)))
d$down <- -d$x1
d$less <- -log1p(d$y)
rows <- 1:15
answer <- function(formula, m, ...) {
  p <- predict(m, se.fit = TRUE)
  list(formula = formula, link = as.vector(p$fit)[rows], se = as.vector(p$se.fit)[rows],
       deviance = deviance(m), edf = sum(m$edf), ...)
}
shaped <- function(formula, family, sp) answer(
  formula, scam(as.formula(formula), family, d, sp = sp,
                control = list(devtol.fit = 1e-14, steptol.fit = 1e-12)), family = family, sp = sp)
plain <- function(formula, ...) {
  m <- gam(as.formula(formula), nb(), d, method = "REML", ...)
  answer(formula, m, score = m$gcv.ubre[[1]], intercept = coef(m)[[1]], options = list(...))
}
out <- list(
  scam = list(
    shaped("y ~ s(x1, bs='mpi')", "poisson", 0.5),
    shaped("y ~ s(x1, bs='mpi', k=6, m=1) + s(x2)", "poisson", c(0.05, 0.01)),
    shaped("y ~ s(down, bs='mpd', k=15) + g", "poisson", 2),
    shaped("y ~ s(x1, bs='mpi') + s(x2)", "gaussian", c(1, 0.01)),
    shaped("y ~ s(x1, bs='micx') + s(x2)", "poisson", c(0.001, 0.01)),
    shaped("y ~ s(x0, bs='cv') + x1", "poisson", 0.01),
    shaped("less ~ s(x0, bs='cx') + x1", "gaussian", 0.001)),
  mgcv = list(
    plain("y ~ s(x2, pc=0.3)"), plain("y ~ s(x2, by=x1, pc=0.3)"),
    plain("y ~ g + s(x2, by=g, pc=0.3)"), plain("y ~ s(x0, x2, pc=list(x2=0.3, x0=0.1))"),
    plain("y ~ s(x2, pc=0.3)", select = TRUE),
    plain("y ~ s(x0) + s(x2)", sp = c(0.5, -1)), plain("y ~ te(x0, x2)", sp = c(2, 0.1)),
    plain("y ~ s(x0, id=1) + s(x1, id=1) + g + s(x2, by=g)", sp = c(1, -1, 0.02))))
parts <- sapply(out, function(cases) paste(sapply(cases, jsonlite::toJSON, digits = I(10), auto_unbox = TRUE), collapse = ",\n"))
writeLines(c("{", paste(sprintf('"%s": [\n%s\n]', names(out), parts), collapse = ",\n"), "}"), "answers.json")
