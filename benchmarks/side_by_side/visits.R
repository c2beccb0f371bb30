# Median seconds of mmrm's unstructured fit with Kenward-Roger, and of that with emmeans's contrasts.
suppressMessages({library(mmrm); library(emmeans)})
arguments <- commandArgs(TRUE)
data <- na.omit(read.csv(arguments[1], stringsAsFactors = TRUE))
data$USUBJID <- factor(data$USUBJID)
formula <- as.formula(paste(arguments[2], "+ us(AVISIT | USUBJID)"))
once <- function() {
  start <- Sys.time()
  fit <- mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  fitted <- Sys.time()
  summary(pairs(emmeans(fit, "ARMCD", by = "AVISIT", data = data), reverse = TRUE))
  c(difftime(fitted, start, units = "secs"), difftime(Sys.time(), start, units = "secs"))
}
times <- once()
if (times[2] < 5) times <- apply(replicate(15, once()), 1, median)
cat(sprintf('{"mmrm": %f, "with contrasts": %f}', times[1], times[2]))
