# Rscript families.R table.csv formula family: each package's seconds and deviance, as JSON.
suppressMessages({library(lme4); library(glmmTMB)})
args <- commandArgs(TRUE)
data <- read.csv(args[1])
formula <- as.formula(args[2])
timed <- function(fit) {
  repeats <- if (nrow(data) > 5000) 1 else 3
  seconds <- numeric(repeats)
  for (k in seq_len(repeats)) {
    seconds[k] <- system.time(model <- suppressWarnings(fit(formula, data, family = args[3])))[["elapsed"]]
  }
  c(median(seconds), -2 * c(logLik(model)))
}
cat(jsonlite::toJSON(list(lme4 = timed(glmer), glmmTMB = timed(glmmTMB)), digits = 6))
