# One R package's process. It talks to the driver as fit.py does.
name <- commandArgs(TRUE)[1]
folder <- commandArgs(TRUE)[2]
say <- function(...) {
  cat("\n@", jsonlite::toJSON(list(...), auto_unbox = TRUE, digits = NA), "\n", sep = "")
  flush(stdout())
}
give_up <- function(reason) {
  cat('\n@{"failure": "', reason, '"}\n', sep = "")
  quit()
}
for (each in c("jsonlite", name)) {
  if (!suppressMessages(require(each, character.only = TRUE))) give_up("not installed")
}
if (!grepl("openblas", extSoftVersion()[["BLAS"]])) give_up("R is not on OpenBLAS")

job <- fromJSON(file.path(folder, "job.json"))
path <- file.path(folder, "values")
values <- matrix(readBin(path, "double", file.size(path) / 8), ncol = length(job$columns))
data <- setNames(as.data.frame(values), job$columns)
rm(values)
for (each in union(names(job$levels), names(job$random))) data[[each]] <- factor(data[[each]])
model <- as.formula(job$formula)
is_serial <- !is.null(job$time)
reml <- function(fit) list(REML = -2 * c(logLik(fit)))

if (name %in% c("lme4", "lmerTest") && is_serial) give_up("cannot state it")
if (name == "nlme" && length(job$random) > 1 && !job$is_nested) give_up("cannot state it")
# glmmTMB's logLik is NA where its Hessian is not positive definite, as at a singular optimum.
report <- if (name == "glmmTMB") function(fit) list(REML = 2 * fit$fit$objective) else reml
if (!is.null(job$family)) {
  if (name == "nlme") give_up("cannot state it")
  fit <- function() (if (name == "lme4") glmer else glmmTMB)(model, data, family = job$family)
  report <- function(fit) list(ML = -2 * c(logLik(fit)))
} else if (name == "lme4") {
  fit <- function() lmer(model, data)
} else if (name == "lmerTest") {
  fit <- function() get_model(step(eval(bquote(lmer(.(model), data)))))
  report <- function(fit) {  # sklmm does not count the residual variance, which every model has
    list(BIC = BIC(if (inherits(fit, "merMod")) lme4::refitML(fit) else fit) - log(nrow(data)))
  }
} else if (name == "nlme") {
  random <- lapply(job$random, function(slopes) reformulate(c("1", unlist(slopes))))
  errors <- if (is_serial) corAR1(form = reformulate(paste(job$time, "|", names(job$random))))
  fit <- function() lme(as.formula(job$fixed_formula), data, random, errors)
} else if (is_serial) {
  data$occasion <- factor(data[[job$time]])
  model <- as.formula(sprintf("%s + ar1(0 + occasion | %s)", job$formula, names(job$random)))
  fit <- function() glmmTMB(model, data, dispformula = ~0, REML = TRUE)
} else {
  fit <- function() glmmTMB(model, data, REML = TRUE)
}

say(ready = TRUE)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  times <- c()
  while (!length(times) || sum(times) < as.numeric(line)) {
    start <- Sys.time()
    result <- tryCatch(fit(), error = function(error) {
      is_memory <- grepl("alloc|memory", conditionMessage(error))
      give_up(if (is_memory) "out of memory" else "fails")
    })
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
  do.call(say, c(report(result), seconds = median(times), GiB = peak / 2^20))
}
