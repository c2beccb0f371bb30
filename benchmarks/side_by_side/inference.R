# The median seconds of an analysis of the milk data, and of its profile intervals.
suppressMessages({library(lmerTest); library(emmeans); library(pbkrtest)})
milk <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
fit <- function() lmer(protein ~ Time * Diet + (Time | Cow), milk)
analysis <- function() {
  model <- fit()
  anova(model, type = 3, ddf = "Kenward-Roger")
  summary(pairs(emmeans(model, "Diet", lmer.df = "kenward-roger")), infer = TRUE)
}
model <- suppressWarnings(fit())
intervals <- function() confint(model, parm = "theta_", quiet = TRUE)
seconds <- function(work) {
  median(replicate(7, system.time(suppressWarnings(suppressMessages(work())))[["elapsed"]]))
}
cat(jsonlite::toJSON(c(seconds(analysis), seconds(intervals))))
