# The deviance of each design that optima.py has written to a folder.
suppressMessages({
  library(jsonlite)
  library(lme4)
  library(nlme)
})
folder <- commandArgs(TRUE)[1]

deviance_of <- function(job) {
  data <- read.csv(file.path(folder, paste0(job$seed, ".csv")))
  reml <- job$seed %% 2 == 1
  if (is.null(job$time) && is.null(job$variance_by)) {
    fits <- lapply(c("nloptwrap", "bobyqa"), function(optimizer) {
      control <- lmerControl(optimizer, calc.derivs = FALSE, check.nobs.vs.nRE = "ignore")
      lmer(as.formula(job$formula), data, REML = reml, control = control)
    })
    return(min(sapply(fits, function(fit) -2 * c(logLik(fit)))))
  }
  fit <- lme(
    as.formula(job$fixed), data, as.formula(paste("~", job$bar, "| a")),
    correlation = if (!is.null(job$time)) corAR1(form = ~ t | a),
    weights = if (!is.null(job$variance_by)) varIdent(form = ~ 1 | f),
    method = if (reml) "REML" else "ML",
    control = lmeControl(maxIter = 200, msMaxIter = 200, returnObject = TRUE, apVar = FALSE)
  )
  -2 * c(logLik(fit))
}

quietly <- function(job) {
  tryCatch(suppressMessages(suppressWarnings(deviance_of(job))), error = function(error) NA)
}
jobs <- fromJSON(file.path(folder, "jobs.json"), simplifyVector = FALSE)
cat(toJSON(sapply(jobs, quietly), digits = NA, na = "null"))
