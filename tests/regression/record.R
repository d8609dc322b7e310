# Record R's answers for the tests in this folder and in ../nonlinear: Rscript record.R
suppressMessages({library(MASS); library(mgcv); library(gnm); library(pscl); library(sandwich)})
read <- function(name, factors = c()) {
  d <- read.csv(paste0("../reference/data/", name, ".csv"), stringsAsFactors = TRUE)
  d[factors] <- lapply(d[factors], factor)
  d
}
plain <- function(x) if (is.matrix(x)) unname(x) else as.vector(x)
out <- list()
keep <- function(name, ...) out[[name]] <<- lapply(list(...), plain)
set.seed(1)
rows <- 1:12
quine <- read("quine"); mixed <- read("mixed"); bio <- read("biochemists")
tight <- glm.control(1e-12, 100)

glm_facts <- function(name, m, cluster) keep(
  name, coef = coef(m), se = sqrt(diag(vcov(m))), p_value = coef(summary(m))[, 4],
  deviance = residuals(m)[rows], pearson = residuals(m, "pearson")[rows],
  working = residuals(m, "working")[rows], response = residuals(m, "response")[rows],
  leverage = hatvalues(m)[rows], cooks = cooks.distance(m)[rows], null_deviance = m$null.deviance,
  aic = AIC(m), profile = suppressMessages(confint(m)), sandwich = sqrt(diag(sandwich(m))),
  clustered = sqrt(diag(vcovCL(m, cluster, type = "HC0"))))
glm_facts("nb", glm.nb(y ~ x + g, mixed, control = tight), mixed$id)
glm_facts("nb_weighted", glm.nb(y ~ x + g, mixed, weights = w, control = tight), mixed$id)
glm_facts("poisson", glm(p ~ x + g, poisson, mixed, control = tight), mixed$id)
glm_facts("quasipoisson", glm(y ~ x + g, quasipoisson, mixed, control = tight), mixed$id)
glm_facts("binomial", glm(cbind(y, p + 1) ~ x + g, binomial, mixed, control = tight), mixed$id)
glm_facts("gamma", glm(v ~ x + g, Gamma("log"), mixed, weights = w, control = tight), mixed$id)

links <- list(
  poisson = list("p", poisson, c("log", "sqrt", "identity")),
  quasipoisson = list("p", quasipoisson, c("log", "sqrt", "identity")),
  binomial = list("b", binomial, c("logit", "probit", "cloglog", "cauchit")),
  quasibinomial = list("cbind(y, p + 1)", quasibinomial, c("logit", "probit", "cloglog", "log")),
  gaussian = list("v", gaussian, c("identity", "log", "inverse")),
  gamma = list("v", Gamma, c("inverse", "log", "identity")),
  inverse_gaussian = list("v", inverse.gaussian, c("1/mu^2", "inverse", "log", "identity")))
for (family in names(links)) for (link in links[[family]][[3]]) {
  f <- do.call(links[[family]][[2]], list(link = link))
  response <- links[[family]][[1]]
  m <- glm(as.formula(paste(response, "~ z + g")), f, mixed, control = tight)
  keep(paste("glm", family, link), response = response, coef = coef(m), se = sqrt(diag(vcov(m))),
       deviance = deviance(m), aic = AIC(m))
  m <- gam(as.formula(paste(response, "~ g + s(x, bs = 'cr', k = 6)")), f, mixed, method = "REML")
  p <- predict(m, se.fit = TRUE)
  keep(paste("gam", family, link), response = response, link = p$fit[rows], se = p$se.fit[rows],
       edf = sum(m$edf), scale = m$sig2, explained = summary(m)$dev.expl)
}

for (kind in c("zinb", "hurdle_nb")) {
  fitter <- if (kind == "zinb") zeroinfl else hurdle
  m <- fitter(art ~ fem + ment | ment, bio, dist = "negbin", reltol = 1e-14)
  keep(kind, response = predict(m)[rows], count = predict(m, type = "count")[rows],
       probability = predict(m, type = "prob")[rows, 1:5], pearson = residuals(m)[rows])
}

gam_facts <- function(name, m) {
  s <- summary(m); terms <- predict(m, type = "terms", se.fit = TRUE)
  invisible(capture.output(v <- gam.vcomp(m, rescale = TRUE)))
  keep(name, table = s$s.table, explained = s$dev.expl, aic = AIC(m),
       components = if (is.list(v)) v$vc else v, term = terms$fit[rows, "s(x)"],
       term_se = terms$se.fit[rows, "s(x)"], without = predict(m, exclude = "s(x)")[rows])
}
gam_facts("re", gam(y ~ g + s(x) + s(z) + s(id, bs = "re"), nb, mixed, method = "REML"))
gam_facts("two_re", gam(p ~ s(x) + s(g, bs = "re") + s(id, bs = "re"), poisson, mixed, method = "REML"))
gam_facts("select", gam(y ~ s(x) + s(z) + s(v), nb, mixed, method = "REML", select = TRUE))
gam_facts("f_tests", gam(u ~ s(x) + s(z) + s(id, bs = "re"), gaussian, mixed, method = "REML"))
gam_facts("f_gamma", gam(v ~ s(x) + s(z), Gamma("log"), mixed, method = "REML"))
ids <- levels(mixed$id)
chain <- setNames(lapply(seq_along(ids), function(i) intersect(c(i - 1, i + 1), seq_along(ids))), ids)
gam_facts("mrf", gam(y ~ s(x) + s(id, bs = "mrf", xt = list(nb = chain)), nb, mixed, method = "REML"))

table_of <- function(name, d) {
  write.csv(d, paste0("../nonlinear/", name, ".csv"), row.names = FALSE)
  d
}
gnm_facts <- function(name, m) keep(name, deviance = deviance(m), df_resid = df.residual(m))
contrast_facts <- function(name, q) {
  frame <- if (is.null(q$qvframe)) q else q$qvframe
  keep(name, table = as.matrix(frame), worst = if (!is.null(q$relerrs)) qvcalc::worstErrors(q))
}
best <- function(...) {
  call <- match.call(); call[[1]] <- quote(gnm); call$verbose <- FALSE
  fits <- Filter(Negate(is.null), lapply(1:6, function(i) suppressWarnings(eval(call, globalenv()))))
  fits[[which.min(sapply(fits, deviance))]]
}
yaish <- table_of("yaish", droplevels(subset(as.data.frame(gnm::yaish), dest != 7)))
m <- best(Freq ~ educ * orig + educ * dest + Mult(Exp(educ), orig:dest), family = poisson, data = yaish)
gnm_facts("yaish", m)
contrast_facts("yaish_contrasts", getContrasts(m, pickCoef(m, "[.]educ")))
contrast_facts("yaish_mean", getContrasts(m, pickCoef(m, "[.]educ"), ref = "mean"))
health <- table_of("mental_health", transform(gnm::mentalHealth,
  SES = factor(SES, ordered = FALSE), MHS = factor(MHS, ordered = FALSE)))
m <- best(count ~ SES + MHS + Mult(SES, MHS), family = poisson, data = health)
gnm_facts("mental_health", m)
share <- with(health, tapply(count, SES, sum) / sum(count))
contrast_facts("health_weighted", getContrasts(m, pickCoef(m, "[.]SES"), ref = share,
  scaleRef = share, scaleWeights = share))
contrast_facts("health_unit", getContrasts(m, pickCoef(m, "[.]SES"), ref = "mean", scaleWeights = "unit"))
friend <- table_of("friend", as.data.frame(gnm::friend))
gnm_facts("friend", best(Freq ~ r + c + Diag(r, c) + MultHomog(r, c), family = poisson, data = friend))
wheat <- table_of("wheat", gnm::wheat[c("yield", "year", "tillage", "summerCrop", "manure", "N")])
wheat$treatment <- with(wheat, interaction(tillage, summerCrop, manure, N))
gnm_facts("wheat", best(yield ~ year + treatment + instances(Mult(year, treatment), 2), data = wheat))
decay <- data.frame(x = 1:100)
decay$y <- round(exp(-decay$x / 10) + 2 * exp(-decay$x / 50) + rnorm(100) / 10, 6)
decay <- table_of("decay", decay)
gnm_facts("one_exponential", best(y ~ -1 + Exp(1 + x), data = decay))
gnm_facts("two_exponentials", gnm(y ~ -1 + instances(Exp(1 + x), 2), data = decay,
  start = c(0, -0.1, 0.7, -0.02), verbose = FALSE))
erikson <- table_of("erikson", as.data.frame(gnm::erikson))
level <- matrix(c(2,3,4,6,5,6,6,7,7, 3,3,4,6,4,5,6,7,7, 4,4,2,5,5,5,5,6,6, 6,6,5,1,6,5,2,3,3,
  4,4,5,6,3,4,5,6,6, 5,4,5,5,3,3,5,4,4, 6,6,5,3,5,4,1,2,2, 7,7,6,3,6,4,2,1,2, 7,7,6,3,6,4,2,2,1), 9, byrow = TRUE)
m <- best(Freq ~ country:origin + country:destination + Mult(Exp(country), Topo(origin, destination, spec = level)),
  family = poisson, data = erikson)
keep("erikson", deviance = deviance(m), df_resid = df.residual(m), level = level,
  origins = levels(erikson$origin))
status <- read("occupational_status", c("origin", "destination"))
m <- best(Freq ~ origin + destination + Diag(origin, destination) + MultHomog(origin, destination),
  family = poisson, data = status)
keep("homogeneous", leverage = hatvalues(m)[rows], pearson = residuals(m, "pearson")[rows])
m <- glm.nb(Days ~ Age + Eth, quine)
keep("factor_quasi", table = as.matrix(qvcalc::qvcalc(m, "Age")$qvframe))

writeLines(c("{", paste0(sprintf('"%s": %s', names(out), sapply(out, jsonlite::toJSON,
  digits = I(10), auto_unbox = TRUE, na = "null", null = "null")), c(rep(",", length(out) - 1), "")), "}"),
  "answers.json")
