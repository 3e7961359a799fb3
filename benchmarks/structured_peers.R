# mgcv::bam or glmmTMB on the table that structured.py wrote, each on two threads.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(arguments[2], "clinics.csv"))
data <- transform(data, area = factor(area), week = factor(week), all = factor(1))
suppressMessages(library(arguments[1], character.only = TRUE))

if (arguments[1] == "mgcv") {
  seconds <- system.time(
    fit <- bam(visits ~ pm + s(temp, bs = "cr", k = 11) + s(area, bs = "re") + offset(log(population)),
               family = nb(), data = data, discrete = TRUE, nthreads = 2)
  )[["elapsed"]]
  rows <- predict(fit, transform(data[c(1, 1), ], temp = c(28, 15)), type = "lpmatrix", discrete = FALSE)
  contrast <- rows[1, ] - rows[2, ]
  converged <- fit$iter < fit$control$maxit
  found <- c(pm = coef(fit)[["pm"]], pm_se = sqrt(vcov(fit)["pm", "pm"]),
             area_sd = fit$sp[["s(area)"]]^-0.5, size = fit$family$getTheta(TRUE),
             heat = sum(contrast * coef(fit)), heat_se = sqrt(drop(contrast %*% vcov(fit) %*% contrast)))
} else {
  seconds <- system.time(
    fit <- glmmTMB(visits ~ pm + ar1(week + 0 | all) + (1 | area) + offset(log(population)),
                   family = nbinom2, data = data, control = glmmTMBControl(parallel = 2))
  )[["elapsed"]]
  parts <- VarCorr(fit)$cond
  converged <- fit$fit$convergence == 0 && fit$sdr$pdHess
  found <- c(pm = fixef(fit)$cond[["pm"]], pm_se = sqrt(vcov(fit)$cond["pm", "pm"]),
             area_sd = sqrt(parts$area[1, 1]), size = sigma(fit),
             week_sd = sqrt(parts$all[1, 1]), rho = attr(parts$all, "correlation")[1, 2])
}
cat(sprintf('{"seconds": %.1f, "converged": %s, %s}\n', seconds, tolower(converged),
            paste(sprintf('"%s": %.5f', names(found), found), collapse = ", ")))
