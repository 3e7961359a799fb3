# The first stage of two_stages.py's England and Wales study, by glm and dlnm.
suppressMessages({library(dlnm); library(splines)})
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
table$weekday <- factor(weekdays(as.Date(table$date)))

one_region <- function(rows) {
  knots <- quantile(rows$tmean, c(0.1, 0.75, 0.9))
  heat <- crossbasis(rows$tmean, 21, list(fun = "bs", degree = 2, knots = knots),
                     list(knots = logknots(21, 3)))
  day <- seq_len(nrow(rows))
  fit <- glm(rows$death ~ heat + rows$weekday + ns(day, 112), family = quasipoisson)
  coef(crossreduce(heat, fit, cen = median(rows$tmean)))
}
seconds <- system.time(found <- sapply(split(table, table$regnames), one_region))[["elapsed"]]
cat(sprintf('{"seconds": %.1f, "sum": %.4f}\n', seconds, sum(found)))
