# Simulates data.csv, and records R's answers for it in answers.json. Run it in this folder.
suppressMessages({library(mgcv); library(glmmTMB); library(jsonlite)})
set.seed(15)
n <- 300
d <- data.frame(x = runif(n), z = runif(n), g = sample(c("a", "b", "c"), n, TRUE),
                site = sample(sprintf("s%02d", 1:15), n, TRUE), w = sample(1:3, n, TRUE))
effect <- rnorm(15, 0, 0.5)[as.integer(factor(d$site))]
eta <- sin(5 * d$x) + 2 * (d$z - 0.5)^2 + 0.4 * (d$g == "b") + effect
spread <- exp(-1 + 1.2 * sin(4 * d$z) + 0.6 * (d$g == "c") + effect)
d$catch <- rTweedie(exp(eta + 1), 1.4, 2)
d$claims <- mapply(rTweedie, exp(eta + 2), 1.6, 3 * spread)
d$cover <- rbeta(n, plogis(eta - 0.5) * 4 / spread, plogis(0.5 - eta) * 4 / spread)
d$edges <- round(d$cover, 1)
d$height <- rnorm(n, 2 * eta, sqrt(spread))
d$mass <- rgamma(n, shape = 2 / spread, scale = exp(eta) * spread / 2)
d[] <- lapply(d, function(x) if (is.double(x)) signif(x, 6) else x)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)

answers <- list()
tight <- gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10))
by_mgcv <- function(name, formula, family, method = "REML", weighted = FALSE, ...) {
  d$given <- if (weighted) d$w else 1
  fit <- suppressWarnings(gam(formula, family, d, given, method = method, control = tight, ...))
  table <- summary(fit)
  theta <- if (is.null(fit$family$getTheta)) NULL else fit$family$getTheta(TRUE)
  at <- predict(fit, d[1:8, ], se.fit = TRUE)
  answers[[name]] <<- list(
    coef = unname(table$p.coeff), se = unname(table$p.table[, 2]), edf = I(unname(table$edf)),
    theta = theta, scale = fit$scale, score = unname(fit$gcv.ubre), deviance = fit$deviance,
    loglik = as.numeric(logLik(fit)), aic = AIC(fit), link = unname(at$fit),
    link_se = unname(at$se.fit))
}
smooth <- function(y) reformulate(c("g", "s(x)", "s(z)"), y)
by_mgcv("tw", smooth("catch"), tw())
by_mgcv("tw_ml", smooth("catch"), tw(), "ML")
by_mgcv("tw_gamma", smooth("catch"), tw(), gamma = 1.4)
by_mgcv("tw_sqrt", catch ~ g + s(x), tw(link = "sqrt"))
by_mgcv("tw_sites", claims ~ g + s(x) + s(site, bs = "re"), tw())
by_mgcv("tw_linear", catch ~ g + x, tw(), "ML")
by_mgcv("tw_fixed", smooth("catch"), tw(1.3))
by_mgcv("tweedie", smooth("catch"), Tweedie(1.3))
by_mgcv("tweedie_ml", smooth("catch"), Tweedie(1.3), "ML")
by_mgcv("tweedie_gcv", smooth("catch"), Tweedie(1.3), "GCV.Cp")
by_mgcv("tweedie_linear", catch ~ g + x, Tweedie(1.3), "ML")
by_mgcv("tw_weights", smooth("catch"), tw(), weighted = TRUE)
by_mgcv("betar_weights", smooth("cover"), betar(), weighted = TRUE)
by_mgcv("betar", smooth("cover"), betar())
by_mgcv("betar_ml", smooth("cover"), betar(link = "probit"), "ML")
by_mgcv("betar_cloglog", cover ~ g + s(x), betar(link = "cloglog"))
by_mgcv("betar_fixed", smooth("cover"), betar(theta = 5))
by_mgcv("betar_eps", smooth("edges"), betar(eps = 0.01))
by_mgcv("betar_zeros", smooth("edges"), betar())
by_mgcv("gaulss", list(height ~ g + s(x), ~ g + s(z) + s(site, bs = "re")), gaulss(b = 0))
by_mgcv("gammals", list(mass ~ g + s(x), ~ g + s(z)), gammals(link = list("identity", "identity")))
by_mgcv("twlss", list(claims ~ g + x, ~ 1, ~ g + z), twlss())

by_glmmtmb <- function(name, formula, dispformula, family) {
  fit <- glmmTMB(formula, d, family, dispformula = dispformula)
  se <- sqrt(diag(vcov(fit, full = TRUE)))
  coef <- unname(c(fixef(fit)$cond, fixef(fit)$disp))
  power <- if (family$family == "tweedie") unname(family_params(fit))
  answers[[name]] <<- list(coef = coef, se = unname(se[seq_along(coef)]), power = power,
                           loglik = as.numeric(logLik(fit)), aic = AIC(fit))
}
by_glmmtmb("tmb_gaussian", height ~ g + x + (1 | site), ~ g + z, gaussian())
by_glmmtmb("tmb_gamma", mass ~ g + x + (1 | site), ~ g + z, Gamma("log"))
by_glmmtmb("tmb_beta", cover ~ g + x + (1 | site), ~ g + z, beta_family())
by_glmmtmb("tmb_tweedie", claims ~ g + x + (1 | site), ~ g + z, glmmTMB::tweedie())
by_glmmtmb("tmb_tweedie_shared", catch ~ g + x + (1 | site), ~ 1, glmmTMB::tweedie())
by_glmmtmb("tmb_tweedie_plain", claims ~ g + x, ~ g + z, glmmTMB::tweedie())

exposed <- glm(catch ~ g + x, statmod::tweedie(1.3, 0), d, weights = w, epsilon = 1e-13)
answers$glm_weights <- list(coef = unname(coef(exposed)), se = unname(sqrt(diag(vcov(exposed)))),
                            scale = summary(exposed)$dispersion)

grid <- expand.grid(y = c(0, 1e-6, 0.3, 7, 2000), mu = c(0.01, 5), p = c(1.02, 1.5, 1.97),
                    scale = c(0.05, 1, 40))
grid$log_density <- mapply(function(...) ldTweedie(...)[1], grid$y, grid$mu, grid$p, grid$scale)
answers$density <- as.list(grid)
lines <- sprintf('"%s": %s', names(answers),
                 sapply(answers, toJSON, digits = I(12), auto_unbox = TRUE, null = "null"))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "answers.json")
