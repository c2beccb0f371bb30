# Writes lmertest.json: Rscript lmertest.R, in this folder. The two tables are simulated.
suppressMessages(library(lmerTest))
clinic <- read.csv("clinic.csv", stringsAsFactors = TRUE)
clinic$fasted <- as.numeric(clinic$fasted == "True")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
formulas <- c(
  "y ~ week * arm + site + (week | patient)",
  "y ~ arm * site + week + (1 | patient)",
  "y ~ week * arm + site + (site | patient)",
  "y ~ week + site + (1 | patient) + (0 + week | patient)",
  "y ~ week + log(dose) + (week + log(dose) || patient)",
  "y ~ week + arm + (0 + week | patient)",
  "y ~ 0 + arm + arm:week + (week | patient)",
  "y ~ week + site + (0 + week | patient) + (site | patient)",
  "log(y) ~ poly(week, 2) * arm + (week | patient)",
  "y ~ week * dose + I(week^2) + fasted + (week | patient)",
  "y ~ arm / site + week + (week | patient)",
  "y ~ (arm + site + shift)^2 + week + (week | patient)",
  "y ~ week + arm + (1 | patient:site)"
)
describe <- function(fit) list(
  deviance = -2 * as.numeric(logLik(fit)), sigma2 = sigma(fit)^2,
  fixed = unname(coef(summary(fit))[, 1:5]), fitted = unname(head(fitted(fit))),
  anova = unname(as.matrix(anova(fit, type = 2)[, 3:6]))
)
several <- c(
  "y ~ a * arm + b + (a | outer) + (a | inner) + (1 | third)",
  "y ~ a + arm + (1 | outer/cls)",
  "y ~ a + b + (a || outer/cls) + (1 | third)",
  "y ~ a + b + (0 + a | inner) + (a | outer) + (1 | outer:third)"
)
multilevel <- read.csv("multilevel.csv", stringsAsFactors = TRUE)
fits <- function(formula, weights, data = clinic) list(
  formula = formula, weighted = !is.null(weights),
  reml = describe(do.call(lmer, list(formula, data, TRUE, control, weights = weights))),
  ml = describe(do.call(lmer, list(formula, data, FALSE, control, weights = weights)))
)
first <- lmer(formulas[1], clinic, control = control)
L <- rbind(c(0, 0, 1, 0, 0, 0, 0, 4, 0), c(0, 0, 0, 1, 0, 0, 0, 0, 4))
smaller <- lmer(y ~ week + arm + site + (1 | patient), clinic, control = control)
jsonlite::write_json(list(
  note = paste("Output of lmertest.R, with lmerTest", packageVersion("lmerTest")),
  cases = c(lapply(formulas, fits, NULL), lapply(formulas[1:2], fits, clinic$w)),
  factors = c(lapply(several, fits, NULL, multilevel), lapply(several[1], fits, multilevel$w, multilevel)),
  contrasts = unname(as.matrix(contest(first, L, joint = FALSE))),
  joint = unname(unlist(contest(first, L)[3:6])),
  vcov = as.matrix(vcov(first)),
  comparison = unname(unlist(anova(smaller, first)[2, c("logLik", "Chisq", "Df", "Pr(>Chisq)")]))
), "lmertest.json", auto_unbox = TRUE, digits = I(9))
