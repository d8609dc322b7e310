# Record R's answers for the tests in this folder: Rscript record.R
# With mgcv 1.8-41 it writes answers.json. With mgcv 1.9-3 and dlnm 2.4.7 it writes recent.json.
suppressMessages(library(mgcv))
recent <- packageVersion("mgcv") >= "1.9"
city <- read.csv("../../bayes_nbgam/data/bundled/chicago.csv")[1:707, ]
lagged <- function(x) embed(x, 8)
n <- 700
d <- list(death = city$death[-(1:7)], day = 1:n, temp = lagged(city$temp), o3 = lagged(city$o3),
          lag = matrix(0:7, n, 8, byrow = TRUE))
d$share <- (d$o3 + 1) / rowSums(d$o3 + 1)
d$change <- matrix(c(1, -1, 0, 0, 0, 0, 0, 0), n, 8, byrow = TRUE)
d$now <- d$o3[, 1]
d$wide <- matrix(d$now, n, 8)
d$summer <- as.numeric(d$temp[, 1] > 15)
d$summers <- matrix(d$summer, n, 8)
d$deaths <- cbind(d$death, 400 - d$death)
# A spectrum of 40 wavelengths for each row, and a response that weights it by a bump.
d$wave <- matrix(seq(0, 1, length = 40), n, 40, byrow = TRUE)
d$signal <- sin(outer(1:n, 1:40, function(i, j) i * j / 7 + i^2 / 11))
d$octane <- drop(d$signal %*% dnorm(d$wave[1, ], 0.4, 0.15)) / 10 + d$death / 30

trend <- "death ~ s(day, k=8) + "
cases <- list(
  signal = list("octane ~ s(wave, by=signal, k=15)", gaussian()),
  signal_ps = list("octane ~ s(wave, by=signal, bs='ps', k=12)", gaussian()),
  linear = list(paste0(trend, "s(lag, by=o3, k=5)"), nb()),
  plain_sum = list(paste0(trend, "s(temp)"), nb()),
  constant_sums = list(paste0(trend, "s(temp, by=share, bs='cr')"), poisson()),
  zero_sums = list(paste0(trend, "s(temp, by=change, k=6)"), poisson()),
  surface = list(paste0(trend, "te(temp, lag, k=c(6, 4))"), nb()),
  surface_ml = list(paste0(trend, "te(temp, lag, k=c(6, 4))"), poisson(), method = "ML"),
  surface_gaussian = list(paste0(trend, "te(temp, lag, k=c(6, 4))"), gaussian()),
  surface_select = list(paste0(trend, "te(temp, lag, k=c(6, 4))"), poisson(), select = TRUE),
  surface_fixed = list(paste0(trend, "te(temp, lag, k=c(4, 3), fx=TRUE)"), poisson()),
  surface_sp = list(paste0(trend, "te(temp, lag, k=c(6, 4), bs='ps', sp=c(20, 300))"), poisson()),
  isotropic = list(paste0(trend, "s(temp, lag, k=15)"), poisson()),
  surface_by = list(paste0(trend, "te(temp, lag, by=o3, k=4)"), poisson()),
  anova = list(paste0(trend, "s(temp, k=6) + ti(temp, lag, k=4)"), poisson()),
  shared = list(paste0(trend, "s(temp, k=6, m=c(2, 0)) + s(lag, by=temp, k=4)"), poisson()),
  linked = list(paste0(trend, "s(temp, k=6, id=1) + s(o3, k=6, id=1)"), poisson()),
  repeated_vector = list(paste0(trend, "te(temp, wide, k=4)"), poisson()),
  repeated_by = list(paste0(trend, "te(temp, lag, by=summers, k=4)"), poisson()),
  threshold = list(paste0(trend, "s(lag, by=pmax(temp - 20, 0), k=4)"), poisson()),
  matrix_term = list(paste0(trend, "temp"), poisson()),
  matrix_response = list("deaths ~ s(day, k=8) + s(lag, by=o3, k=5)", binomial()),
  t2 = list(paste0(trend, "t2(temp, lag, k=4)"), poisson()))
# Where summed smooths share a covariate, the older mgcv's fit depends on the order of the terms.
if (recent) cases <- list(
  nested = list(paste0(trend, "s(temp, k=6) + te(temp, lag, k=4)"), poisson()),
  two_surfaces = list(paste0(trend, "te(temp, lag, k=c(6, 5)) + te(o3, lag, k=c(6, 5))"), poisson()),
  three_way = list(paste0(trend, "te(temp, lag, k=4) + te(o3, temp, lag, k=c(4, 4, 3))"), poisson()))

# The contrasts of an exposure at a value, for each lag or up to it, against a reference throughout.
contrast <- function(m, name, value, ref, cumulative) {
  new <- lapply(d, function(x) if (is.matrix(x)) x[rep(1, 9), ] else rep(x[1], 9))
  changed <- if (cumulative) lower.tri(diag(8), TRUE) else diag(8) > 0
  new[[name]] <- rbind(ref, ifelse(changed, value, ref))
  X <- predict(m, new, type = "lpmatrix")
  X <- sweep(X[-1, ], 2, X[1, ])
  list(estimate = as.vector(X %*% coef(m)), se = unname(sqrt(rowSums((X %*% vcov(m)) * X))))
}
exposures <- c(linear = "o3", plain_sum = "temp", surface = "temp", anova = "temp", shared = "temp",
               two_surfaces = "o3", matrix_term = "temp", isotropic = "temp")
rows <- seq(1, n, by = 70)
answers <- lapply(setNames(nm = names(cases)), function(name) {
  case <- cases[[name]]
  options <- modifyList(list(method = "REML"), case[-(1:2)])
  m <- do.call(gam, c(list(as.formula(case[[1]]), case[[2]], d), options))
  p <- predict(m, se.fit = TRUE)
  found <- list(formula = case[[1]], family = sub("Neg.*", "nb", m$family$family),
                method = options$method, select = isTRUE(options$select),
                link = as.vector(p$fit[rows]), se = as.vector(p$se.fit[rows]), sp = I(unname(m$sp)),
                edf = sum(m$edf), deviance = deviance(m), score = unname(m$gcv.ubre),
                p_value = I(unname(summary(m)$s.pv)))
  if (name %in% names(exposures)) found <- c(found, list(
    exposure = exposures[[name]], each = contrast(m, exposures[[name]], 28, 15, FALSE),
    cumulative = contrast(m, exposures[[name]], 28, 15, TRUE)))
  if (name %in% c("signal", "plain_sum", "constant_sums")) {
    drawn <- { pdf(NULL); on.exit(dev.off()); tail(plot(m, n = 7, se = 1), 1)[[1]] }
    found$concurvity <- unname(concurvity(m)[1:2, length(m$smooth) + 1])
    found$curve <- list(estimate = as.vector(drawn$fit), se = as.vector(drawn$se))
  }
  found
})
if (recent) {
  temp <- city$temp
  cross <- dlnm::crossbasis(temp, 7, list(fun = "ns", knots = c(5, 20), Boundary.knots = c(-25, 35)),
                            list(fun = "ns", knots = 2))
  m <- glm(city$death ~ cross, poisson)
  p <- dlnm::crosspred(cross, m, at = c(-10, 28), cen = 15, cumul = TRUE)
  pair <- function(fit, se) list(estimate = as.vector(t(fit)), se = as.vector(t(se)))
  answers$dlnm <- list(each = pair(p$matfit, p$matse), cumulative = pair(p$cumfit, p$cumse),
                       total = pair(p$allfit, p$allse), lower = unname(p$allRRlow))
}
lines <- sapply(answers, jsonlite::toJSON, digits = I(8), auto_unbox = TRUE)
writeLines(c("{", paste0('"', names(lines), '": ', lines, collapse = ",\n"), "}"),
           if (recent) "recent.json" else "answers.json")

frame <- data.frame(y = c(3L, 0L, 5L))
frame$x <- matrix(c(1.5, 2, NA, 4, 5, 6), 3)
frame$counts <- I(matrix(1:6, 3, dimnames = list(NULL, c("yes", "no"))))
as_list <- as.list(frame)
save(frame, as_list, file = "matrices.RData")
