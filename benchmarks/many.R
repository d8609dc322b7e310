# Time a rival on the files that many.py wrote. Prints seconds, and writes p-values.
given <- commandArgs(TRUE)
rows <- read.csv(file.path(given[2], "rows.csv"))
counts <- as.matrix(read.csv(file.path(given[2], "counts.csv"), row.names = 1))
if (given[1] == "gam") {
  suppressMessages(library(mgcv))
  run <- function(counts) apply(counts, 2, function(y) {
    fit <- gam(y ~ s(t, bs = "cr", k = 6) + offset(depth), nb(), cbind(rows, y), method = "REML")
    summary(fit)$s.pv
  })
} else {
  suppressMessages(library(edgeR))
  run <- function(counts) {
    design <- model.matrix(~ t + arm, rows)
    genes <- estimateDisp(scaleOffset(DGEList(t(counts)), rows$depth), design)
    glmLRT(glmFit(genes, design))$table$PValue
  }
}
invisible(run(counts[, 1:3]))
cat(system.time(p <- run(counts))[["elapsed"]])
write(p, file.path(given[2], "p.txt"), 1)
