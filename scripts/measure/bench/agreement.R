# Simulates a table with PReMiuM, and fits it. Arguments: FOLDER SIMULATOR ROWS SWEEPS OPTIONS HYPERPARAMETERS
# The last two are R's arguments, as text. The table and the results are left in the folder.
suppressMessages(library(PReMiuM))
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
arguments <- function(text) eval(parse(text = paste0("list(", text, ")")))
sweeps <- as.integer(given[4])
set.seed(1)
design <- get(paste0("clusSummary", given[2]))()
design$clusterSizes <- round(design$clusterSizes * min(1, as.integer(given[3]) / sum(design$clusterSizes)))
inputs <- generateSampleDataFile(design, pQuantile = 0.25)
table <- inputs$inputData
effects <- inputs$fixedEffectNames
table[effects] <- scale(table[effects], scale = FALSE)  # torchslice centres them, so θ then means the same in both

continuous <- switch(inputs$xModel, Normal = inputs$covNames, Mixed = inputs$continuousCovs, NULL)
options <- list(
  yModel = inputs$yModel, xModel = inputs$xModel, data = table, covNames = inputs$covNames, output = "run",
  fixedEffectsNames = effects, nBurn = sweeps / 4, nSweeps = sweeps, nFilter = sweeps / 800, nProgress = 1000,
  nClusInit = 20, seed = 1
)
options$outcomeT <- inputs$outcomeT
if (inputs$xModel == "Mixed") options <- c(options, inputs[c("discreteCovs", "continuousCovs")])
hyper <- c(list(shapeAlpha = 2, rateAlpha = 1), arguments(given[6]))
if (length(continuous) && is.null(arguments(given[5])$useIndependentNormal)) {  # torchslice's default Gaussian prior
  options <- c(options, useNormInvWishPrior = TRUE, useHyperpriorR1 = FALSE)
  precision <- 4 / sapply(table[continuous], var, na.rm = TRUE)
  hyper <- c(hyper, list(
    mu0 = colMeans(table[continuous], na.rm = TRUE), nu0 = 0.1, kappa0 = length(continuous) + 2,
    R0 = diag(precision, length(continuous))
  ))
}
options$hyper <- do.call(setHyperparams, hyper)
time <- system.time(run <- do.call(profRegr, modifyList(options, arguments(given[5]))))
apart <- calcDissimilarityMatrix(run)

names(table)[match(continuous, names(table))] <- paste0("g", seq_along(continuous))
write.csv(table, "table.csv", row.names = FALSE)
writeBin(as.double(apart$disSimMat), "apart.bin")
write(calcOptimalClustering(apart, maxNClusters = 10)$clustering, "partition.txt", 1)
write(time[["user.self"]] + time[["sys.self"]], "seconds.txt")
