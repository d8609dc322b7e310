# Records R's terms() and model.matrix() for the tests. Run in this folder:
#   Rscript model_matrices.R
# A column is recorded as its product with cos(1:n), which keeps the file small.
suppressMessages(library(gnm))
n <- 48; i <- 1:n
d <- data.frame(y = i %% 7, x = round(2 + sin(i), 2), z = (i * 7) %% 11,
                a = factor(c("p", "q", "r")[i %% 3 + 1]), b = factor(c("u", "v")[(i %/% 3) %% 2 + 1]),
                e = factor(c("p", "q", "r")[(i %/% 5) %% 3 + 1]),
                o = ordered(c("l1", "l2", "l3", "l4", "l5")[i %% 5 + 1]))
formulas <- c(
  "a*b", "b:a + a", "a:b", "a:b - 1", "x + a:b - 1", "0 + x + a + b", "a/b", "(a + b)/e", "a/(b + e*x)",
  "a %in% b + b", "(a + b) %in% (e + x)", "(a + b + e + x)^2", "(a + b + e)^3 - a:b", "(x + a:b + e)^2",
  "a:b + a:e + b:e", "a:b + a:e:o", "a:x + b:x", "a:x + a:b", "x:z:a + x:z", "a*b - a", "-(a - 1)", "a - 0",
  "(0 + a)*b", "a*b - a:b + 0 + 1", ".", ". - x", "(. - o - e)^2", "o", "0 + o", "o*a", "o:x", "b/o",
  "poly(x, 3)", "poly(x, 2)*a", "a:poly(x, 2, raw = TRUE)", "poly(x, 2):poly(z, 2)", "poly(x, 1)",
  "I(x^2) + I(1/x) + log(x) + log(x, 2) + sqrt(z)", "I(-x^2) + I(2^-x) + I(x - z - 1) + I(x/2*z)",
  "I(z%%3) + I(-z%/%3)", "factor(z > 4)", "I(z > 4 & x < 2 | !(a == \"p\"))", "0 + I(z > 4)",
  "I(a %in% c(\"p\", \"r\")) + I(z %in% 2:5) + I(o >= \"l3\") + I(a == e)", "factor(z)", "factor(z%/%4 * 5)",
  "relevel(a, \"r\")", "relevel(a, ref = 2)", "factor(a, levels = c(\"r\", \"p\", \"q\"))",
  "factor(a, labels = c(\"one\", \"two\", \"one\"))", "ordered(z%%3)", "interaction(a, b)",
  "cut(z, c(-Inf, 2.5, 7, Inf))", "cut(z, c(0, 3, 10), include.lowest = TRUE)",
  "cut(z, c(0, 3, 10), right = FALSE, include.lowest = TRUE)", "cut(z, seq(-1, 11, by = 4), labels = FALSE)",
  "scale(x) + scale(z, center = FALSE) + scale(z, scale = FALSE)",
  "I((x - mean(x))/sd(x)) + I(z - median(z)) + I(x/max(x) - min(z))", "as.numeric(a) + as.integer(x)",
  "pmin(x, 2) + pmax(x, z, 3) + round(x, 1) + floor(x) + ceiling(x) + abs(x - 2) + sin(2 * pi * x)",
  "ifelse(z > 3, x, 0)", "factor(ifelse(z > 3, \"hi\", \"lo\"))", "Diag(a, e)", "Diag(a, e, binary = TRUE)",
  "Symm(a, e)", "Topo(a, b, spec = matrix(c(1, 2, 3, 2, 1, 5), 3))")
record <- function(text) {
  text <- paste("y ~", text)
  described <- terms(as.formula(text), data = d)
  X <- model.matrix(described, model.frame(described, d, drop.unused.levels = TRUE))
  jsonlite::toJSON(list(formula = jsonlite::unbox(text), terms = attr(described, "term.labels"),
                        names = as.character(colnames(X)), probe = c(cos(i) %*% X)), digits = 11)
}
write.csv(d, "model_matrices.csv", row.names = FALSE, quote = FALSE)
writeLines(vapply(formulas, record, ""), "model_matrices.jsonl")
