# Writes formulas.json: Rscript formulas.R, in this folder. The table is simulated.
suppressMessages({library(lme4); library(splines); library(nlme)})
clinic <- read.csv("clinic.csv", stringsAsFactors = TRUE)
clinic$fasted <- as.numeric(clinic$fasted == "True")
new <- transform(head(clinic, 3), week = c(-1, 2.5, 8))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
sides <- c(
  "y - dose ~ week", "y + dose ~ week", "y / w ~ week", "y * w ~ week", "-y ~ week", "y^2 ~ week",
  "log(y + 1) - log(w) ~ week", "(y - 10) / 2 ~ week",
  "y ~ week + offset(2 * dose)", "y ~ offset(log(w)) + week + offset(dose)",
  "y ~ ns(week, 3)", "y ~ ns(week, df = 4) * arm", "y ~ ns(week, knots = c(2, 4))", "y ~ ns(week, 1)",
  "y ~ ns(week, df = 3, Boundary.knots = c(1, 5))", "y ~ bs(week, df = 5)",
  "y ~ bs(week, knots = 3, degree = 2)",
  "y ~ log(dose, 2)", "y ~ log(dose, base = 10)", "y ~ ifelse(week > 3, week, 0)", "y ~ pmax(week - 3, 0)",
  "y ~ I(week > 1 & week < 3)", "y ~ I(!(week > 3) & dose > 2)", "y ~ I(-week^2)",
  "y ~ (week + dose + w)^2 - week:w", "y ~ week * (dose + w) - 1", "y ~ arm + week %in% arm",
  "y ~ (arm + site) / week", "y ~ week:dose + dose:week + week", "y ~ -1 + week + 1",
  "y ~ relevel(factor(site), ref = 'c')", "y ~ I(scale(week)^2)"
)
describe <- function(side) {
  fit <- suppressWarnings(lmer(paste(side, "+ (1 | patient)"), clinic, REML = FALSE, control = control))
  list(loglik = as.numeric(logLik(fit)), fixed = I(unname(fixef(fit))),
       fitted = unname(head(fitted(fit))), new = unname(suppressWarnings(predict(fit, new))))
}
note <- paste("lme4", packageVersion("lme4"), "by ML on clinic.csv, each with (1 | patient); see formulas.R.")
jsonlite::write_json(list(note = note, fits = sapply(sides, describe, simplify = FALSE)),
                     "formulas.json", digits = 10, auto_unbox = TRUE)
