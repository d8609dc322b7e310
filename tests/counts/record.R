# Record the answers of glmmTMB, pscl and mgcv, and write clutches.csv: Rscript record.R
suppressMessages({library(glmmTMB); library(pscl); library(mgcv)})

# Counts out of totals that are not recorded vary less than a Poisson's.
set.seed(1)
d <- data.frame(site = sprintf("s%02d", site <- sample(25, 500, TRUE)), x = round(rnorm(500), 3),
  z = round(runif(500), 3), f = letters[f <- sample(2, 500, TRUE)])
mu <- exp(1.6 + 0.3 * d$x + rnorm(25, 0, 0.25)[site])
trials <- ceiling(mu / c(0.6, 0.3)[f])
d$eggs <- rbinom(500, trials, mu / trials)
d$hatched <- d$eggs * rbinom(500, 1, plogis(2 - 2 * d$z))
write.csv(d, "clutches.csv", row.names = FALSE)

FILES <- c(clutches = "clutches.csv", salamanders = "../glmmtmb/data/salamanders.csv",
  epil2 = "../glmmtmb/data/epil2.csv",
  sapply(c("biochemists", "owls", "quine", "nmes", "gamsim"), sprintf, fmt = "../reference/data/%s.csv"))
read <- function(name, family, formula) {
  d <- read.csv(FILES[[name]], stringsAsFactors = TRUE)
  if (startsWith(family, "truncated")) d[d[[all.vars(as.formula(formula))[1]]] > 0, ] else d
}
side <- function(terms, otherwise) as.formula(paste("~", c(terms, otherwise)[1]))
out <- list()
keep <- function(name, package, data, family, formula, zero, phi, ...) {
  later <- c(if (!is.null(zero)) paste("zero ~", zero), if (!is.null(phi)) paste("phi ~", phi))
  out[[name]] <<- list(package = package, data = data, family = family,
    formula = I(c(formula, later)), ...)
}
parts <- function(tables, column) lapply(Filter(length, tables), function(x) I(unname(x[, column])))

THEIRS <- list(zipoisson = poisson, hurdle_poisson = truncated_poisson,
  truncated_poisson = truncated_poisson, nb1 = nbinom1, zinb1 = nbinom1,
  hurdle_nb1 = truncated_nbinom1, truncated_nbinom1 = truncated_nbinom1, genpois = genpois,
  zigenpois = genpois, hurdle_genpois = truncated_genpois, truncated_genpois = truncated_genpois)
tight <- glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 2000, rel.tol = 1e-12))
tmb <- function(name, data, family, formula, zero = NULL, phi = NULL) {
  m <- suppressWarnings(glmmTMB(as.formula(formula), read(data, family, formula), THEIRS[[family]],
    side(zero, 0), side(phi, 1), control = tight))
  stopifnot(m$sdr$pdHess, max(abs(m$sdr$gradient.fixed)) < 0.02)
  tables <- setNames(coef(summary(m)), c("mean", "zero", "phi"))
  keep(name, "glmmTMB", data, family, formula, zero, phi, loglik = as.numeric(logLik(m)),
    aic = AIC(m), coef = parts(tables, 1), se = parts(tables, 2), sigma = sigma(m),
    sd = I(unname(c(numeric(), unlist(lapply(VarCorr(m)$cond, attr, "stddev"))))),
    link = predict(m)[1:6])
}
articles <- "art ~ fem + mar + kid5 + phd + ment"
counted <- "count ~ spp + mined + (1 | site)"
owls <- "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
tmb("owls_zip", "owls", "zipoisson", owls, "1")
tmb("salamanders_hurdle", "salamanders", "hurdle_poisson", counted, "spp + mined")
tmb("articles_truncated", "biochemists", "truncated_poisson", articles)
tmb("salamanders_truncated", "salamanders", "truncated_poisson", counted)
tmb("quine_nb1", "quine", "nb1", "Days ~ Eth + Sex + Age + Lrn")
tmb("quine_nb1_phi", "quine", "nb1", "Days ~ Eth + Age", phi = "Eth + Sex")
tmb("salamanders_nb1", "salamanders", "nb1", counted)
tmb("salamanders_nb1_phi", "salamanders", "nb1", counted, phi = "DOP + mined")
tmb("epilepsy_nb1", "epil2", "nb1", "y ~ Base * trt + Age + Visit + (1 | subject)")
tmb("owls_zinb1", "owls", "zinb1", owls, "1")
tmb("owls_zinb1_phi", "owls", "zinb1", owls, "FoodTreatment", "SexParent")
tmb("owls_hurdle_nb1", "owls", "hurdle_nb1", owls, "FoodTreatment")
tmb("quine_truncated_nb1", "quine", "truncated_nbinom1", "Days ~ Eth + Age")
tmb("articles_genpois", "biochemists", "genpois", articles)
tmb("salamanders_genpois", "salamanders", "genpois", counted)
tmb("clutches_genpois", "clutches", "genpois", "eggs ~ x + f")
tmb("clutches_genpois_sites", "clutches", "genpois", "eggs ~ x + (1 | site)")
tmb("clutches_genpois_phi", "clutches", "genpois", "eggs ~ x + (1 | site)", phi = "f")
tmb("clutches_zigenpois", "clutches", "zigenpois", "hatched ~ x + (1 | site)", "z")
tmb("clutches_hurdle_genpois", "clutches", "hurdle_genpois", "hatched ~ x", "z")
tmb("clutches_truncated_genpois", "clutches", "truncated_genpois", "hatched ~ x + (1 | site)")

# pscl's hurdle models the chance of a positive count, so its signs are turned.
two_part <- function(name, data, family, formula, zero) {
  both <- as.formula(paste(formula, "|", zero)); d <- read(data, family, formula)
  m <- if (family == "zipoisson") zeroinfl(both, d, reltol = 1e-14) else hurdle(both, d, reltol = 1e-14)
  tables <- setNames(summary(m)$coefficients, c("mean", "zero"))
  if (family != "zipoisson") tables$zero[, 1] <- -tables$zero[, 1]
  keep(name, "pscl", data, family, formula, zero, NULL, loglik = as.numeric(logLik(m)), aic = AIC(m),
    coef = parts(tables, 1), se = parts(tables, 2), response = unname(fitted(m)[1:6]),
    pearson = unname(residuals(m, "pearson")[1:6]),
    probability = unname(predict(m, type = "prob")[1:6, 1:4]))
}
for (family in c("zipoisson", "hurdle_poisson")) {
  two_part(paste0("articles_", family), "biochemists", family, articles, "fem + mar + kid5 + phd + ment")
  two_part(paste0("owls_pscl_", family), "owls", family,
    "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize))", "SexParent")
}

# With only a constant for presence, ziplss is the hurdle Poisson, whatever its link.
m <- gam(list(y ~ s(x0) + s(x1) + s(x2), ~1), ziplss, read("gamsim", "", ""))
link <- predict(m, se.fit = TRUE)
keep("gamsim_hurdle", "mgcv", "gamsim", "hurdle_poisson", "y ~ s(x0) + s(x1) + s(x2)", NULL, NULL,
  edf = unname(summary(m)$edf), link = unname(link$fit[1:6, 1]), link_se = unname(link$se.fit[1:6, 1]))

lines <- sprintf('"%s": %s', names(out), sapply(out, jsonlite::toJSON, digits = I(10),
  auto_unbox = TRUE, na = "null"))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "answers.json")
