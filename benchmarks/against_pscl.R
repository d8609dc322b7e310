# With one argument, write R's count tables to that folder. With "fit" as a second, fit each model
# in <folder>/models.csv that has no result yet, and write <seed>.result.
folder <- commandArgs(TRUE)[1]
if (length(commandArgs(TRUE)) == 1) {
  tables <- list(prussian = pscl::prussian, salamanders = glmmTMB::Salamanders, epil = MASS::epil,
                 ships = subset(MASS::ships, service > 0))
  for (name in names(tables))
    write.csv(tables[[name]], file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  quit()
}

# A package's own figure can be rounding error when theta is huge, so its estimate is scored here.
loglik <- function(family, y, mu, theta, zero) {
  theta <- rep_len(theta, length(y))
  density <- function(y) ifelse(theta > 1e8 * pmax(mu, 1), dpois(y, mu, log = TRUE),
                                dnbinom(y, size = theta, mu = mu, log = TRUE))
  count <- density(y)
  positive <- count - log(-expm1(-theta * log1p(mu / theta)))
  sum(switch(family, nb = count, truncated_nb = positive,
             hurdle_nb = ifelse(y == 0, log(zero), log1p(-zero) + positive),
             zinb = ifelse(y == 0, log(zero + (1 - zero) * exp(count)), log1p(-zero) + count)))
}

by_pscl <- function(m, data) {
  if (m$theta != "1" || !m$family %in% c("zinb", "hurdle_nb")) return(NaN)
  fitter <- if (m$family == "zinb") pscl::zeroinfl else pscl::hurdle
  fit <- fitter(as.formula(paste(m$mean, "|", m$zero)), data, dist = "negbin")
  zero <- plogis(drop(model.matrix(fit, "zero") %*% coef(fit, "zero")))
  if (m$family == "hurdle_nb") zero <- 1 - zero
  loglik(m$family, fit$y, predict(fit, type = "count"), fit$theta[1], zero)
}

by_glmmtmb <- function(m, data) {
  side <- function(terms) as.formula(paste("~", terms))
  has_zero <- m$family %in% c("zinb", "hurdle_nb")
  family <- if (m$family %in% c("nb", "zinb")) glmmTMB::nbinom2 else glmmTMB::truncated_nbinom2
  fit <- glmmTMB::glmmTMB(as.formula(m$mean), data, family, se = FALSE,
                          ziformula = side(if (has_zero) m$zero else 0), dispformula = side(m$theta))
  beta <- split(fit$fit$par, names(fit$fit$par))
  linear <- function(terms, beta) drop(model.matrix(terms, data) %*% beta)
  frame <- model.frame(as.formula(m$mean), data)
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  loglik(m$family, model.response(frame), exp(linear(as.formula(m$mean), beta$beta) + offset),
         exp(linear(side(m$theta), beta$betad)), if (has_zero) plogis(linear(side(m$zero), beta$betazi)))
}

models <- read.csv(file.path(folder, "models.csv"), colClasses = "character")
for (i in seq_len(nrow(models))) {
  m <- models[i, ]
  path <- file.path(folder, paste0(m$seed, ".result"))
  if (file.exists(path)) next
  data <- read.csv(file.path(folder, paste0(m$seed, ".csv")), stringsAsFactors = TRUE)
  result <- sapply(list(by_pscl, by_glmmtmb), function(by)
    tryCatch(suppressWarnings(by(m, data)), error = function(e) NaN))
  writeLines(sprintf("%.12g", ifelse(is.finite(result), result, NaN)), path)
}
