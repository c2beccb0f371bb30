# Writes means.json: marginal means and small-sample tests of the simulated clinic.csv.
suppressMessages({library(lmerTest); library(emmeans); library(pbkrtest); library(clubSandwich)})
emm_options(lmer.df = "satterthwaite")
clinic <- read.csv("clinic.csv", stringsAsFactors = TRUE)
clinic$fasted <- as.logical(clinic$fasted)
clinic$late <- as.numeric(clinic$week > 4)
clinic$ward <- clinic$patient %/% 3
holes <- subset(clinic, !(arm == "low" & site == "d"))
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(formula, data = clinic) do.call(lmer, list(formula, data, control = tight))
rows <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  unname(as.matrix(table[match("SE", names(table)) + c(-1, 0, 1, 2, 3)]))
}
p_values <- function(grid) summary(grid)$p.value
later <- function(grid, ...) contrast(grid, "revpairwise", ...)
tests <- function(model, ...) as.matrix(anova(model, type = 3, ...)[c("NumDF", "DenDF", "F value")])
errors <- function(model) coef(summary(model, ddf = "Kenward-Roger"))[, c("Std. Error", "df")]
cr2 <- function(model) as.matrix(coef_test(model, "CR2")[c("SE", "df_Satt")])

crossed <- fit(y ~ arm * site * late + poly(week, 2) + log(dose) + fasted + (week | patient))
slopes <- fit(y ~ arm * poly(week, 2) + site * log(dose) + offset(w) + (1 | patient))
# emtrends() fails on an offset, so the same model takes it off the response.
trends <- fit(I(y - w) ~ arm * poly(week, 2) + site * log(dose) + (1 | patient))
logged <- fit(log(y) ~ arm + site + week + (1 | patient))
empty <- fit(y ~ arm * site + week + (1 | patient), holes)
full <- fit(y ~ arm * week + site + (week | patient))
nested <- fit(y ~ arm * week + site + (1 | ward) + (week || patient))
wards <- fit(y ~ arm * week + site + (1 | ward) + (1 | patient))
singular <- fit(y ~ arm + site + week + (dose | patient))
set.seed(1)
result <- list(
  note = paste(
    "Made by means.R with lmerTest", packageVersion("lmerTest"), "emmeans", packageVersion("emmeans"),
    "pbkrtest", packageVersion("pbkrtest"), "and clubSandwich", packageVersion("clubSandwich")
  ),
  equal = rows(emmeans(crossed, "arm")),
  proportional = rows(emmeans(crossed, "arm", weights = "proportional")),
  by_and_at = rows(emmeans(crossed, "site", by = "arm", at = list(week = c(1, 5), dose = 2))),
  tukey = rows(later(emmeans(crossed, "site", by = "late"))),
  tukey_p = p_values(later(emmeans(crossed, "site", by = "late"))),
  dunnett_p = p_values(contrast(emmeans(crossed, "site"), "trt.vs.ctrl", ref = 4, adjust = "mvt")),
  holm_p = p_values(later(emmeans(crossed, "site"), adjust = "holm")),
  offset = rows(emmeans(slopes, "arm")),
  slopes = rows(emtrends(trends, "arm", var = "week", at = list(week = 2), delta.var = 1e-6)),
  geometric = rows(emmeans(logged, "arm"), type = "response"),
  ratios = rows(later(emmeans(logged, "arm")), type = "response"),
  empty = rows(emmeans(empty, "arm")),
  type3 = list(crossed = tests(crossed), slopes = tests(slopes)),
  kenward_roger = lapply(list(full = full, nested = nested, singular = singular), function(model) {
    list(errors = errors(model), tests = tests(model, ddf = "Kenward-Roger"))
  }),
  cr2 = list(full = cr2(full), wards = cr2(wards)),
  hotelling = unlist(Wald_test(full, constrain_zero(5:7), "CR2")[c("df_num", "df_denom", "Fstat")]),
  profile = lapply(list(full = full, wards = wards), function(model) {
    confint(model, "theta_", quiet = TRUE)
  }),
  ranova = list(full = ranova(full)$LRT[-1], wards = ranova(wards)$LRT[-1])
)
jsonlite::write_json(result, "means.json", digits = 8, auto_unbox = TRUE, na = "null")
