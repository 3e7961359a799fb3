# Writes R's model matrices, and mgcv's cyclic spline, for a small simulated table:
#   Rscript tests/bases/model_matrices.R > tests/bases/model_matrices.json
suppressMessages({library(splines); library(mgcv)})
set.seed(1)
table <- data.frame(
  x = round(runif(24, 1, 9), 2), z = round(rnorm(24), 2), a = rep(c("p", "q", "r"), 8),
  b = rep(c("u", "v"), each = 3, times = 4), g = rep(c(2006, 2013), each = 12)
)
formulas <- c(
  "1",
  "0 + x",
  "x - 1",
  "0 + a + b",
  "0 + x + a:x + b",
  "a*b",
  "b:a + a:b",
  "a:b",
  "0 + a:b",
  "a + a:b",
  "a/x",
  "a/(b + x)",
  "(a + b + x)^2",
  "a*b*x - a:b:x",
  "(a + x)*(b + z)",
  "a:b + a:factor(g)",
  "x:z + x:a",
  "x + x:a",
  "0 + x:a + b:a",
  "0 + x:a + x:b",
  "a + ns(x, df=3):factor(g)",
  "ns(x, 5) + a",
  "ns(x, 2)*b",
  "bs(x, df=4, degree=2):b",
  "ns(x, knots=c(3, 6), Boundary.knots=c(2, 8))",
  "0 + ns(x, df=4, intercept=TRUE)",
  "poly(x, 3):b",
  "poly(x, 2, raw=TRUE)",
  "scale(x):b",
  "z:I(x > 5)",
  "0 + I(a == 'q')",
  "I(-x^2) + I(2^-z) + I(1e-3*x)",
  "sin(2*pi*x/12) + log(x) + pmax(x - 4, 0)"
)

enclose <- function(open, items, close, sep = ",") paste0(open, paste(items, collapse = sep), close)
vector_json <- function(v) enclose("[", sprintf(if (is.character(v)) '"%s"' else "%.12g", v), "]")
matrix_json <- function(m) enclose("[", apply(m, 1, vector_json), "]")
object_json <- function(o) enclose("{\n", sprintf('"%s":%s', names(o), o), "}", ",\n")

design <- function(text) matrix_json(model.matrix(as.formula(paste("~", text)), table))
cyclic <- smooth.construct(s(x, bs = "cc", k = 6), table, NULL)
writeLines(object_json(c(
  table = object_json(sapply(table, vector_json)),
  matrices = object_json(sapply(formulas, design)),
  cc = object_json(c(
    knots = vector_json(cyclic$xp), basis = matrix_json(cyclic$X),
    penalty = matrix_json(cyclic$S[[1]])
  ))
)))
