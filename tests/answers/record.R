# Simulates data.csv, and records emmeans' and drop1's answers in r.json. Run it in this folder.
suppressMessages({library(MASS); library(mgcv); library(emmeans); library(pscl); library(lme4)})
set.seed(16)
n <- 240
d <- data.frame(x = runif(n, 0.5, 3), z = rnorm(n), g = sample(c("a", "b", "c"), n, TRUE, 3:1),
                h = sample(c("u", "v"), n, TRUE), law = rbinom(n, 1, 0.4), hours = runif(n, 1, 5),
                site = sample(sprintf("s%02d", 1:12), n, TRUE), w = sample(1:4, n, TRUE))
eta <- with(d, sin(2 * x) + 0.2 * z * (h == "v") + 0.4 * (g == "b") - 0.3 * law +
              rnorm(12, 0, 0.5)[factor(site)])
d$y <- rnbinom(n, size = 4, mu = d$hours * exp(eta))
d$inflated <- d$y * rbinom(n, 1, plogis(2 - 0.6 * d$x))
d$hits <- rbinom(n, d$w, plogis(eta))
d$height <- rnorm(n, eta)
d[] <- lapply(d, function(x) if (is.double(x)) signif(x, 5) else x)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)

answers <- list()
keep <- function(name, grid, ...) {
  table <- summary(grid, infer = TRUE, ...)
  at <- match("SE", names(table))
  answers[[name]] <<- list(estimate = I(table[[at - 1]]), se = I(table$SE), lower = I(table[[at + 2]]),
                           upper = I(table[[at + 3]]), p_value = I(table$p.value))
}
tight <- glm.control(1e-13, 100)
counts <- glm.nb(y ~ g * h + x + law + offset(log(hours)), d, control = tight)
keep("link", emmeans(counts, ~ g, offset = log(2)))
keep("response", emmeans(update(counts, ~ g * h + x + law), ~ g, regrid = "response"))
keep("cells", emmeans(counts, ~ h + g, offset = 0), type = "response")
for (how in c("holm", "bonferroni", "fdr", "tukey"))
  keep(how, pairs(emmeans(counts, ~ g), reverse = TRUE), adjust = how)
heights <- lm(height ~ g + h * z, d)
keep("normal", pairs(emmeans(heights, ~ g), reverse = TRUE), adjust = "tukey")
keep("trends", emtrends(heights, ~ h, "z"))
curve <- gam(y ~ g + h + s(x), nb(), d, method = "REML")
keep("gam", emmeans(curve, ~ x, at = list(x = c(1, 2))))
zeros <- zeroinfl(inflated ~ g + x | x + h, d, dist = "negbin", reltol = 1e-14)
keep("inflated", emmeans(zeros, ~ g))
keep("zero", emmeans(zeros, ~ h, mode = "zero"))
keep("empty", emmeans(glm(y ~ g * h, poisson, subset(d, g != "c" | h != "v"), control = tight), ~ g))

dropped <- function(name, model, test) {
  table <- as.data.frame(drop1(model, test = test))[-1, ]
  answers[[name]] <<- list(terms = rownames(table), df = table[[1]], p_value = table[[ncol(table)]],
                           statistic = table[[ncol(table) - 1]])
}
dropped("drop_poisson", glm(y ~ g * h + x + offset(log(hours)), poisson, d, control = tight), "LRT")
dropped("drop_normal", heights, "F")
dropped("drop_mixed", glmer(y ~ g + x + (1 | site), d, poisson), "Chisq")
lines <- sapply(answers, jsonlite::toJSON, digits = I(10), na = "null")
writeLines(c("{", paste(sprintf('"%s": %s', names(answers), lines), collapse = ",\n"), "}"), "r.json")
