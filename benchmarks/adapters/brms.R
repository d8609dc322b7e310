library(brms)

# Debian's BH package has no headers of its own.
if (!dir.exists(system.file("include", "boost", package = "BH"))) {
  rstan::rstan_options(boost_lib = "/usr/include")
}

fit <- function(data) {
  g <- brm(y ~ s(x0) + s(x1) + s(x2) + s(x3), data, negbinomial(), chains = 2, cores = threads,
           seed = 1, refresh = 0)
  draws <- as_draws_array(g, variable = "^(b_|bs_|s_|sds_|shape)", regex = TRUE)
  c(theta = mean(draws[, , "shape"]), ess = min(apply(draws, 3, posterior::ess_bulk)))
}
