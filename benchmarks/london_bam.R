# mgcv::bam on the design that london_laplace.py wrote: the same cross-basis and penalties,
# with an independent area effect, which is the nearest that bam has to a Leroux one.
library(mgcv)
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name, columns) {
  path <- file.path(folder, name)
  matrix(readBin(path, "double", file.size(path) / 8), ncol = columns, byrow = TRUE)
}
data <- list(y = drop(read("y", 1)), area = factor(read("area", 1)), Z = read("Z", 12), W = read("W", 90))
penalties <- lapply(c("exposure", "lag", "ridge"), read, columns = 90)

seconds <- system.time(
  fit <- bam(y ~ Z + W + s(area, bs = "re"), family = poisson, data = data,
             paraPen = list(W = penalties), discrete = TRUE, nthreads = 2)
)[["elapsed"]]
risks <- exp(read("contrast", 90) %*% coef(fit)[grep("^W", names(coef(fit)))])
cat(sprintf('{"seconds": %.1f, "converged": %s, "rr_24": %.3f, "mgcv": "%s"}\n',
            seconds, tolower(fit$iter < fit$control$maxit), risks[5], packageVersion("mgcv")))
