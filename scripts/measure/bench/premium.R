# Runs PReMiuM on one simulated table. Arguments: TABLE.csv OUTPUT_STEM SWEEPS
# It starts from the true partition. Only the last draw is written.
suppressMessages(library(PReMiuM))
given <- commandArgs(trailingOnly = TRUE)
table <- as.data.frame(data.table::fread(given[1]))
named <- function(letter) grep(paste0("^", letter, "[0-9]"), names(table), value = TRUE)
discrete <- named("c")
continuous <- named("g")
options <- list(
  outcome = "y", yModel = "Bernoulli", fixedEffectsNames = named("w"), covNames = c(discrete, continuous),
  xModel = if (length(continuous) == 0) "Discrete" else if (length(discrete) == 0) "Normal" else "Mixed",
  data = table, output = given[2], nBurn = 0, nSweeps = as.integer(given[3]), nProgress = 5,
  nFilter = as.integer(given[3]), seed = 1
)
if (options$xModel == "Mixed") options <- c(options, list(discreteCovs = discrete, continuousCovs = continuous))
options$hyper <- setHyperparams(initAlloc = table$truth)
options$nClusInit <- max(table$truth) + 1
invisible(do.call(profRegr, options))
