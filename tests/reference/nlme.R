# Writes nlme.json: Rscript nlme.R, in this folder. The two tables are simulated.
library(nlme)
series <- read.csv("series.csv", stringsAsFactors = TRUE)
series$v <- 1 / series$w
control <- lmeControl(msMaxIter = 500, msTol = 1e-12, tolerance = 1e-10, niterEM = 50)
describe <- function(method, correlation = NULL, weights = NULL) {
  fit <- lme(y ~ a + b, series, ~ a | g, correlation, weights, method = method, control = control)
  list(
    deviance = -2 * as.numeric(logLik(fit)), sigma2 = fit$sigma^2, df = attr(logLik(fit), "df"),
    fixed = unname(fixef(fit)), cov = unname(vcov(fit)), random = unclass(getVarCov(fit))[1:4],
    correlation = if (!is.null(correlation)) I(unname(coef(fit$modelStruct$corStruct, FALSE))),
    ratio = if (inherits(weights, "varIdent")) {
      ratios <- coef(fit$modelStruct$varStruct, FALSE, allCoef = TRUE)
      unname(ratios["wide"] / ratios["narrow"])
    }
  )
}
both <- function(...) list(reml = describe("REML", ...), ml = describe("ML", ...))
series <- series[order(series$s, series$g, series$t), ]
multilevel <- read.csv("multilevel.csv", stringsAsFactors = TRUE)
nested <- lme(y ~ a + b, multilevel, list(outer = ~a, inner = ~1), corAR1(form = ~t), varIdent(form = ~ 1 | arm), control = control)
jsonlite::write_json(list(
  note = paste("Output of nlme.R, with nlme", packageVersion("nlme")),
  nested = list(deviance = -2 * c(logLik(nested)), cov = unname(vcov(nested)), rho = unname(coef(nested$modelStruct$corStruct, FALSE))),
  ar1 = both(corCAR1(0.5, ~ t | g)),
  uneven = both(corCAR1(0.5, ~ u | g)),
  noise = both(corExp(c(3, 0.2), ~ t | g, nugget = TRUE)),
  variances = both(NULL, varIdent(form = ~ 1 | s)),
  everything = both(corExp(c(3, 0.2), ~ u | g, nugget = TRUE), varIdent(form = ~ 1 | s)),
  weights = both(corCAR1(0.5, ~ t | g), varFixed(~v))
), "nlme.json", auto_unbox = TRUE, digits = I(9), null = "null")
