# Record the answers of mgcv for the tests in this folder: python maps.py && Rscript record.R
suppressMessages(library(mgcv))
lattice <- function(rows, columns, stem = "a") {
  cells <- expand.grid(j = seq_len(columns) - 1, i = seq_len(rows) - 1)
  near <- as.matrix(dist(cells, "manhattan")) == 1
  names <- sprintf("%s%02d_%02d", stem, cells$i, cells$j)
  setNames(lapply(seq_along(names), function(k) names[near[k, ]]), names)
}
laplacian <- function(nb) {
  links <- sapply(nb, function(near) 1 * (names(nb) %in% near))
  rownames(links) <- names(nb)
  diag(rowSums(links)) - links
}
read <- function(name, nb) {
  d <- read.csv(paste0(name, ".csv"))
  transform(d, area = factor(area, names(nb)), g = factor(g))
}
out <- list()
keep <- function(name, formula, d, method = "REML") {
  m <- gam(formula, nb(), d, method = method, drop.unused.levels = FALSE,
           control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9)))
  p <- predict(m, transform(d[rep(1, 30), ], area = factor(levels(d$area)[1:30], levels(d$area))),
               se.fit = TRUE)
  out[[name]] <<- lapply(list(
    link = p$fit, se = p$se.fit, edf = sum(m$edf), score = m$gcv.ubre, sp = m$sp,
    intercept = coef(m)[1], theta = m$family$getTheta(TRUE)), as.vector)
  invisible(m)
}

nb1 <- lattice(5, 6); d <- read("mainland", nb1)
keep("mainland", y ~ x + s(area, bs = "mrf", xt = list(nb = nb1)), d)
keep("mainland_ml", y ~ x + s(area, bs = "mrf", xt = list(nb = nb1)), d, "ML")
keep("by_factor", y ~ x + g + s(area, bs = "mrf", xt = list(nb = nb1), by = g), d)
keep("by_number", y ~ s(area, bs = "mrf", xt = list(nb = nb1), by = x), d)
keep("holes", y ~ x + s(area, bs = "mrf", xt = list(nb = nb1)), d[!d$area %in% c("a01_01", "a04_05"), ])
unit <- cbind(c(0, 1, 1, 0), c(0, 0, 1, 1))
shapes <- lapply(setNames(0:29, names(nb1)), function(k) sweep(unit, 2, c(k %% 6, k %/% 6), "+"))
keep("polygons", y ~ x + s(area, bs = "mrf", xt = list(polys = shapes)), d)
intrinsic <- laplacian(nb1); proper <- intrinsic + diag(0.5, 30)
keep("penalty", y ~ x + s(area, bs = "mrf", xt = list(penalty = proper)), d)
keep("related", y ~ x + s(area, bs = "re", xt = list(S = list(proper), rank = 30)), d)
keep("related_slopes", y ~ x + s(area, x, bs = "re", xt = list(S = list(proper), rank = 30)), d)
keep("singular", y ~ 0 + x + s(area, bs = "re", xt = list(S = list(intrinsic), rank = 29)), d)
half <- rep(0:1, each = 15); halves <- list(proper * outer(half, half), proper * outer(!half, !half))
keep("two_penalties", y ~ x + s(area, bs = "re", xt = list(S = halves, rank = c(15, 15))), d)

# BYM2 is a scaled field plus independent effects. The constant that makes the field's covariance
# invertible is absorbed by the intercept. Stripes give the independent part some work.
field <- MASS::ginv(intrinsic); scaled <- solve(field / exp(mean(log(diag(field)))) + 1)
rough <- transform(d, one = 1, y = y * (1 + as.integer(area) %% 2))
m <- keep("bym2", y ~ x + s(area, bs = "re", xt = list(S = list(scaled), rank = 30)) +
       s(area, one, bs = "re"), rough)
out$bym2$variances <- as.vector(sapply(m$smooth, `[[`, "S.scale") / m$sp)

nb2 <- c(lattice(5, 5), lattice(2, 3, "b"), lattice(1, 2, "c"), list(i = character(), j = character()))
d <- read("archipelago", nb2); parts <- laplacian(nb2)
keep("archipelago", y ~ x + s(area, bs = "mrf", xt = list(penalty = parts)), d)
keep("archipelago_ml", y ~ x + s(area, bs = "mrf", xt = list(penalty = parts)), d, "ML")

nb3 <- lattice(25, 26)
keep("wide", y ~ x + s(area, bs = "mrf", xt = list(nb = nb3)), read("wide", nb3))

unlink(c("mainland.csv", "archipelago.csv", "wide.csv"))
writeLines(c("{", paste0(sprintf('"%s": %s', names(out), sapply(out, jsonlite::toJSON,
  digits = I(9), auto_unbox = TRUE)), c(rep(",", length(out) - 1), "")), "}"), "answers.json")
