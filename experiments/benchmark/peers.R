# Usage: Rscript peers.R quantreg|conquer FILE
# FILE holds doubles: n, p, L, tau, the penalties, y, X by column. It is overwritten with
# the seconds, the peak megabytes, and for each penalty the intercept and the coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) stop("not installed", call. = FALSE)

input <- file(arguments[2], "rb")
header <- readBin(input, "double", 4)
n <- header[1]
tau <- header[4]
lams <- readBin(input, "double", header[3])
y <- readBin(input, "double", n)
X <- matrix(readBin(input, "double", n * header[2]), n)
close(input)

fit_quantreg <- function() {
  design <- cbind(1, X)
  sapply(lams, function(lam) quantreg::rq.fit.lasso(design, y, tau, lambda = 2 * lam)$coefficients)
}
fit_conquer <- function() {
  # It sorts the penalties upwards.
  coef <- as.matrix(conquer::conquer.reg(X, y, lambda = sort(lams) / n, tau = tau)$coeff)
  coef[, rank(lams), drop = FALSE]
}
seconds <- system.time(coef <- get(paste0("fit_", arguments[1]))())[["elapsed"]]

status <- "/proc/self/status"
peak <- if (file.exists(status)) grep("VmHWM", readLines(status), value = TRUE) else "0"
writeBin(c(seconds, as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6, coef), arguments[2])
