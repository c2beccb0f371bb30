# Writes visits.json: Rscript visits.R, in this folder. visits.csv is simulated.
library(mmrm)
library(nlme)
data <- read.csv("visits.csv")
data <- transform(data, visit = factor(t), g = factor(g), index = t + 1)
data <- data[order(data$g, data$t), ]
by_mmrm <- function(kind, weights = rep(1, nrow(data))) {
  formula <- as.formula(sprintf("y ~ a + arm * visit + %s(visit | g)", kind))
  fit <- function(...) {
    mmrm(formula, data, weights, ..., optimizer = "nlminb", optimizer_control = list(rel.tol = 1e-10))
  }
  describe <- function(model) list(
    deviance = -2 * c(logLik(model)), error_cov = unname(VarCorr(model)),
    fixed = unname(coef(summary(model))[, 1:3]), test = unname(unlist(df_md(model, diag(9)[7:9, ]))[1:3])
  )
  list(
    ml = describe(fit(reml = FALSE)), reml = describe(fit()),
    kenward_roger = describe(fit(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"))
  )
}
control <- lmeControl(msMaxIter = 500, msTol = 1e-12, tolerance = 1e-10, maxIter = 200)
by_nlme <- function(fit) list(
  deviance = -2 * c(logLik(fit)), sigma2 = fit$sigma^2, fixed = unname(coef(summary(fit))[, 1:2]),
  power = if (inherits(fit$modelStruct$varStruct, "varPower")) unname(coef(fit$modelStruct$varStruct))
)
kinds <- c("us", "cs", "csh", "toep", "toeph", "ar1", "ar1h")
jsonlite::write_json(list(
  note = paste("Output of visits.R, with mmrm", packageVersion("mmrm"), "and nlme", packageVersion("nlme")),
  mmrm = c(sapply(kinds, by_mmrm, simplify = FALSE), list(weighted = by_mmrm("us", data$w))),
  sites = by_nlme(lme(y ~ a, data, ~ 1 | site, corSymm(form = ~ index | site / g), varIdent(form = ~ 1 | visit), control = control)),
  slope = by_nlme(lme(y ~ a, data, ~ 0 + a | g, corARMA(form = ~ index | g, p = 3), control = control)),
  column = by_nlme(lme(size ~ t, data, ~ 1 | g, weights = varPower(form = ~index), control = control)),
  fitted = by_nlme(lme(size ~ t, data, ~ 1 | g, weights = varPower(), control = control)),
  gls = by_nlme(gls(size ~ t, data, corCompSymm(form = ~ 1 | g), varPower()))
), "visits.json", auto_unbox = TRUE, digits = I(8), null = "null")
