# Rscript many.R table.csv formula: the seconds for one response, and the slopes, as JSON.
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
formula <- as.formula(commandArgs(TRUE)[2])
responses <- data[grep("^y[0-9]", names(data))]
first <- lmer(formula, data)
timed <- function(fit) {
  slope <- function(y) fixef(suppressWarnings(suppressMessages(fit(y))))[["days"]]
  seconds <- system.time(slopes <- sapply(responses, slope))[["elapsed"]]
  list(seconds / ncol(responses), unname(slopes))
}
cat(jsonlite::toJSON(auto_unbox = TRUE, digits = NA, list(
  "lme4 lmer" = timed(function(y) lmer(formula, replace(data, "reaction", list(y)))),
  "lme4 refit" = timed(function(y) refit(first, y))
)))
