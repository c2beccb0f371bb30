# Writes families.json: Rscript tests/reference/families.R, from the top of the repository.
suppressMessages({library(glmmTMB); library(lme4); library(emmeans)})
cbpp <- read.csv("sklmm/datasets/data/cbpp.csv")
epilepsy <- read.csv("sklmm/datasets/data/epilepsy.csv")
herds <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
counts <- seizures ~ treatment + log(baseline) + period + (period | subject)
crossed <- seizures ~ treatment + offset(log(baseline)) + (1 | subject) + (1 | period)

by_tmb <- function(formula, data, family) {
  fit <- glmmTMB(formula, data, family = family)
  table <- summary(fit)$coefficients$cond
  list(loglik = c(logLik(fit)), coef = unname(table[, 1]), se = unname(table[, 2]), sigma = sigma(fit))
}
laplace <- glmmTMB(herds, cbpp, family = binomial)
points <- glmer(herds, cbpp, binomial, nAGQ = 25)
means <- emmeans(laplace, "period", type = "response", df = Inf)
result <- list(
  logit = by_tmb(herds, cbpp, binomial),
  probit = by_tmb(herds, cbpp, binomial("probit")),
  cloglog = by_tmb(herds, cbpp, binomial("cloglog")),
  poisson = by_tmb(counts, epilepsy, poisson),
  crossed = by_tmb(crossed, epilepsy, poisson),
  negative_binomial = by_tmb(seizures ~ treatment + log(baseline) + (1 | subject), epilepsy, nbinom2),
  gamma = by_tmb(I(seizures + 1) ~ treatment + log(baseline) + (1 | subject), epilepsy, Gamma("log")),
  quadrature = list(coef = unname(fixef(points)), sd = unname(getME(points, "theta"))),
  profile = c(confint(glmer(herds, cbpp, binomial), "theta_", quiet = TRUE)),
  means = as.data.frame(means)[-c(1, 4)],
  odds_ratios = as.data.frame(pairs(means, reverse = TRUE))[c("contrast", "odds.ratio", "p.value")]
)
jsonlite::write_json(result, "tests/reference/families.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")
