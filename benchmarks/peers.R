# Times one of R's contenders, and prints one line of JSON: Rscript peers.R name data repeats rows

arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
y <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
repeats <- as.integer(arguments[3])
rows <- as.integer(arguments[4])
if (length(y) > rows) y <- matrix(y, rows, byrow = TRUE)
package <- switch(name, mclust = "mclust", glmrob = , lmrob = "robustbase", "flexmix")
suppressMessages(library(package, character.only = TRUE))

# Each of these prepares a call, untimed.
on_rows <- function(driver) function(y) {
  rows <- data.frame(y = y)
  function() flexmix(y ~ 1, data = rows, k = 2, model = driver())
}

on_table <- function(driver) function(y) {
  counts <- table(y)
  rows <- data.frame(y = as.numeric(names(counts)), n = as.integer(counts))
  function() flexmix(y ~ 1, data = rows, weights = ~n, k = 2, model = driver())
}

choosing <- function(driver) function(y) {
  rows <- data.frame(y = y)
  function() {
    fits <- stepFlexmix(y ~ 1, data = rows, k = 1:5, nrep = 3, model = driver(), verbose = FALSE)
    getModel(fits, "BIC")
  }
}

# flexmix has two drivers for Poisson components: its default one, and a faster one for clustering.
regression <- function() FLXMRglm(family = "poisson")
clustering <- function() FLXMCmvpois()

contenders <- list(
  rows_glm = on_rows(regression),
  rows_mvpois = on_rows(clustering),
  table_glm = on_table(regression),
  table_mvpois = on_table(clustering),
  step_glm = choosing(regression),
  step_mvpois = choosing(clustering),
  lines = function(y) {
    rows <- data.frame(y = y[, 1], x = y[, 3])
    function() stepFlexmix(y ~ x, data = rows, k = 2, nrep = 5, verbose = FALSE)
  },
  glmrob = function(y) function() glmrob(y[, 1] ~ y[, -(1:2)], family = poisson),
  lmrob = function(y) function() lmrob(y[, 1] ~ y[, -(1:2)], setting = "KS2014"),
  mclust = function(y) {
    control <- emControl(tol = 1e-8)
    function() Mclust(y, G = 2, modelNames = "V", control = control, verbose = FALSE)
  }
)

estimate <- function(fit) {
  if (name == "lines") return(list(prior(fit), c(parameters(fit)[1:2, ]), parameters(fit)[3, ]))
  if (name == "lmrob") return(list(1, coef(fit), fit$scale))
  if (name == "glmrob") return(list(1, coef(fit)))
  if (endsWith(name, "glm")) return(list(prior(fit), exp(parameters(fit))))
  if (endsWith(name, "mvpois")) return(list(prior(fit), parameters(fit)))
  with(fit$parameters, list(pro, mean, sqrt(variance$sigmasq)))
}

megabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) * 1024 / 1e6
}

listed <- function(items) paste0("[", paste(items, collapse = ", "), "]")

set.seed(0)
call <- contenders[[name]](y)
before <- megabytes("VmRSS")
# The first call loads methods, whatever the data's size.
invisible(contenders[[name]](head(y, 500))())
wall <- cpu <- numeric(repeats)
for (index in seq_len(repeats)) {
  started <- list(Sys.time(), proc.time())
  fit <- call()
  wall[index] <- as.numeric(Sys.time() - started[[1]], units = "secs")
  cpu[index] <- sum((proc.time() - started[[2]])[1:2])
}
cat(sprintf(
  '{"wall": %s, "cpu": %s, "before": %s, "peak": %s, "work": 1, "estimate": %s}\n',
  listed(wall), listed(cpu), before, megabytes("VmHWM"), listed(sapply(estimate(fit), listed))
))
