# Record glmmTMB's answers, and write the tables in data/: Rscript record.R
suppressMessages(library(glmmTMB))
published <- function(name, package, columns) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  write.csv(found[[name]][columns], paste0("data/", tolower(name), ".csv"), row.names = FALSE)
}
published("cbpp", "lme4", c("herd", "incidence", "size", "period"))
published("sleepstudy", "lme4", c("Reaction", "Days", "Subject"))
published("grouseticks", "lme4", c("TICKS", "BROOD", "HEIGHT", "YEAR", "LOCATION", "INDEX"))
published("Salamanders", "glmmTMB", c("site", "mined", "cover", "DOP", "spp", "count"))
published("epil2", "glmmTMB", c("y", "trt", "subject", "period", "Base", "Age", "Visit"))

set.seed(1)
simulated <- function(d, name) {
  d[] <- lapply(d, function(x) if (is.double(x)) round(x, 4) else x)
  write.csv(d, paste0("data/", name, ".csv"), row.names = FALSE)
}
correlated <- function(n, sd, cor) matrix(rnorm(n * length(sd)), n) %*% chol(cor * outer(sd, sd))
responses <- function(d, eta) {
  n <- nrow(d)
  cbind(d, p = rpois(n, exp(eta)), y = rnbinom(n, mu = exp(eta), size = 4),
    k = rbinom(n, 8, plogis(eta - 1)), v = eta + rnorm(n, 0, 0.5),
    zp = rpois(n, exp(eta + 0.7)) * rbinom(n, 1, 0.75),
    zy = rnbinom(n, mu = exp(eta + 0.7), size = 4) * rbinom(n, 1, 0.75))
}
two <- function(r) matrix(c(1, r, r, 1), 2)
three <- matrix(c(1, 0.5, -0.3, 0.5, 1, 0.2, -0.3, 0.2, 1), 3)

n <- 800
g <- sample(40, n, TRUE); plot <- sample(3, n, TRUE); f <- sample(3, n, TRUE)
d <- data.frame(g = sprintf("g%02d", g), plot = paste0("p", plot), f = letters[f],
  h = sprintf("h%02d", h <- sample(15, n, TRUE)), x = rnorm(n), z = rnorm(n))
b <- correlated(40, c(0.6, 0.4, 0.3), three)[g, ]
eta <- 1 + b[, 1] + (0.3 + b[, 2]) * d$x + b[, 3] * d$z
d <- responses(d, eta)
d$by_level <- rpois(n, exp(1 + correlated(40, c(0.5, 0.7, 0.6), three)[cbind(g, f)]))
inner <- correlated(120, c(0.4, 0.3), two(-0.4))[3 * (g - 1) + plot, ]
simple <- 1 + b[, 1] + (0.3 + b[, 2]) * d$x
d$nested <- rpois(n, exp(0.5 + simple + inner[, 1] + inner[, 2] * d$x))
d$crossed <- rnbinom(n, mu = exp(simple + rnorm(15, 0, 0.5)[h]), size = 4)
zeros <- correlated(15, c(1, 0.9), two(0.4))[h, ]
d$zeros <- rpois(n, exp(simple + 1)) * rbinom(n, 1, plogis(1 - zeros[, 1] - zeros[, 2] * d$z))
simulated(d, "slopes")

markov <- function(t, sd, cor) sd * drop(rnorm(length(t)) %*% chol(cor^abs(outer(t, t, "-"))))
d <- expand.grid(t = 1:30, g = sprintf("g%02d", 1:20))
d$x <- rnorm(600)
d <- responses(d, 1.2 + 0.3 * d$x + c(replicate(20, markov(1:30, 0.7, 0.75))))
d$seesaw <- rpois(600, exp(1.5 + c(replicate(20, markov(1:30, 0.6, -0.6)))))
d$levels <- rpois(600, exp(1.5 + rnorm(20, 0, 0.8)[d$g] + c(replicate(20, markov(1:30, 0.5, 0.5)))))
simulated(d[runif(600) > 0.15, ], "series")

d <- do.call(rbind, lapply(1:20, function(i) {
  t <- sort(sample(seq(0.25, 15, 0.25), 22))
  data.frame(g = sprintf("g%02d", i), t = t, x = rnorm(22), b = markov(t, 0.7, exp(-1 / 2.5)))
}))
simulated(responses(d[1:3], 1.2 + 0.3 * d$x + d$b), "visits")

read <- function(name) {
  bundled <- name %in% c("owls", "seatbelts")
  folder <- if (bundled) "../reference/data/" else "data/"
  transform(read.csv(paste0(folder, name, ".csv"), stringsAsFactors = TRUE), one = factor(1))
}
FAMILIES <- list(poisson = poisson, nb = nbinom2, binomial = binomial, gaussian = gaussian,
  zipoisson = poisson, zinb = nbinom2, hurdle_nb = truncated_nbinom2)
tight <- glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 2000, rel.tol = 1e-12))
rows <- 1:8

components <- function(part, structure) Map(function(v, term) {
  sd <- attr(v, "stddev"); cor <- attr(v, "correlation")
  kind <- names(term$blockCode)
  if (kind == "ar1") return(list(sd = I(sd[[1]]), cor = I(cor[1, 2])))
  if (kind == "ou") {
    gap <- diff(parseNumLevels(sub(".*\\)\\(", "(", names(sd)[1:2]))[, 1])
    return(list(sd = I(sd[[1]]), range = -gap / log(cor[1, 2])))
  }
  list(sd = I(unname(sd)), cor = I(cor[lower.tri(cor)]))
}, part, structure)
facts <- function(m) {
  tables <- coef(summary(m)); parts <- VarCorr(m); terms <- m$modelInfo$reStruc
  link <- predict(m, se.fit = TRUE)
  list(loglik = as.numeric(logLik(m)), aic = AIC(m), df = attr(logLik(m), "df"),
    coef = I(unname(c(tables$cond[, 1], tables$zi[, 1]))),
    se = I(unname(c(tables$cond[, 2], tables$zi[, 2]))), sigma = sigma(m),
    components = unname(c(components(parts$cond, terms$condReStruc),
      components(parts$zi, terms$ziReStruc))),
    link = unname(link$fit[rows]), link_se = unname(link$se.fit[rows]),
    converged = m$sdr$pdHess && max(abs(m$sdr$gradient.fixed)) < 0.01)
}
out <- list()
keep <- function(name, data, family, formula, zero = NULL, ours = formula) {
  fit <- function(reml) facts(suppressWarnings(glmmTMB(as.formula(formula), read(data),
    FAMILIES[[family]], as.formula(paste("~", c(zero, 0)[1])), REML = reml, control = tight)))
  message(name)
  out[[name]] <<- list(data = data, family = family,
    formula = I(c(ours, if (!is.null(zero)) paste("zero ~", zero))), ML = fit(FALSE), REML = fit(TRUE))
}

keep("cbpp", "cbpp", "binomial", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)")
keep("sleep_intercepts", "sleepstudy", "gaussian", "Reaction ~ Days + (1 | Subject)")
keep("sleep_slopes", "sleepstudy", "gaussian", "Reaction ~ Days + (Days | Subject)")
keep("sleep_independent", "sleepstudy", "gaussian",
  "Reaction ~ Days + (1 | Subject) + (0 + Days | Subject)",
  ours = "Reaction ~ Days + (Days || Subject)")
keep("grouse", "grouseticks", "poisson",
  "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)")
keep("salamanders_poisson", "salamanders", "poisson", "count ~ mined + (1 | site)")
keep("salamanders_nb", "salamanders", "nb", "count ~ spp + mined + (1 | site)")
keep("salamanders_zip", "salamanders", "zipoisson", "count ~ mined + (1 | site)", "mined")
keep("salamanders_zinb", "salamanders", "zinb", "count ~ spp + mined + (1 | site)", "spp + mined")
keep("salamanders_hurdle", "salamanders", "hurdle_nb", "count ~ spp + mined + (1 | site)", "spp + mined")
keep("salamanders_slopes", "salamanders", "nb", "count ~ mined + (mined | spp) + (1 | site)")
keep("epilepsy_nb", "epil2", "nb", "y ~ Base * trt + Age + Visit + (Visit | subject)")
keep("epilepsy_poisson", "epil2", "poisson", "y ~ Base * trt + Age + Visit + (Visit | subject)")
keep("epilepsy_ar1", "epil2", "poisson", "y ~ Base * trt + Age + ar1(factor(period) + 0 | subject)")
owls <- "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) +"
keep("owls_zinb", "owls", "zinb", paste(owls, "(1 | Nest)"), "1")
keep("owls_slopes", "owls", "nb", paste(owls, "(FoodTreatment | Nest)"))
keep("seatbelts", "seatbelts", "poisson",
  "DriversKilled ~ law + factor(month) + ar1(factor(year) + 0 | one)",
  ours = "DriversKilled ~ law + factor(month) + ar1(year)")

RESPONSES <- c(poisson = "p", nb = "y", binomial = "cbind(k, 8 - k)", gaussian = "v",
  zipoisson = "zp", zinb = "zy")
for (family in names(RESPONSES)) {
  on <- function(terms) paste(RESPONSES[[family]], "~", terms)
  zero <- if (startsWith(family, "zi")) "1"
  keep(paste0("slope_", family), "slopes", family, on("x + (x | g)"), zero)
  keep(paste0("ar1_", family), "series", family, on("x + ar1(factor(t) + 0 | g)"), zero)
  keep(paste0("ou_", family), "visits", family, on("x + ou(numFactor(t) + 0 | g)"), zero)
}
keep("two_slopes_nb", "slopes", "nb", "y ~ x + z + (1 + x + z | g)")
keep("two_slopes_gaussian", "slopes", "gaussian", "v ~ x + z + (1 + x + z | g)")
keep("levels", "slopes", "poisson", "by_level ~ f + (0 + f | g)")
keep("contrasts", "slopes", "poisson", "by_level ~ f + (f | g)")
keep("nested", "slopes", "poisson", "nested ~ x + (x | g) + (x | g:plot)",
  ours = "nested ~ x + (x | g/plot)")
keep("crossed", "slopes", "nb", "crossed ~ x + (x | g) + (1 | h)")
keep("slopes_in_zeros", "slopes", "zipoisson", "zeros ~ x + (x | g)", "z + (z | h)")
keep("ar1_negative", "series", "poisson", "seesaw ~ ar1(factor(t) + 0 | g)")
keep("ar1_with_intercepts", "series", "poisson", "levels ~ (1 | g) + ar1(factor(t) + 0 | g)")

lines <- sprintf('"%s": %s', names(out), sapply(out, jsonlite::toJSON, digits = I(10),
  auto_unbox = TRUE, na = "null"))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "answers.json")
