# mgcv::bam on a design that common.write_for_bam wrote: the same cross-basis and penalties,
# with an independent area effect, which is the nearest that bam has to a Leroux one.
library(mgcv)
folder <- commandArgs(trailingOnly = TRUE)[1]
numbers <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
y <- numbers("y")
by_row <- function(name) matrix(numbers(name), nrow = length(y), byrow = TRUE)
data <- list(y = y, area = factor(numbers("area")), Z = by_row("Z"), W = by_row("W"))
penalties <- lapply(c("exposure", "lag", "ridge"), function(name) matrix(numbers(name), ncol(data$W)))

seconds <- system.time(
  fit <- bam(y ~ Z + W + s(area, bs = "re"), family = poisson, data = data,
             paraPen = list(W = penalties), discrete = TRUE, nthreads = 2)
)[["elapsed"]]
risk <- exp(sum(numbers("contrast") * coef(fit)[grep("^W", names(coef(fit)))]))
cat(sprintf('{"seconds": %.1f, "converged": %s, "risk": %.3f, "mgcv": "%s"}\n',
            seconds, tolower(fit$iter < fit$control$maxit), risk, packageVersion("mgcv")))
