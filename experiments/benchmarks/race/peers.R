# Usage: Rscript peers.R PACKAGE FILE VARIANT
# FILE holds doubles: n, p, the numbers of levels, penalties, resamples and folds; the l1 ratio, the
# groups' size and the number of series; then the levels, the penalties, y, X and the weights, by
# column. It is overwritten with the seconds, the peak megabytes, and each fit's intercept and
# coefficients. For the variant "sfn", X comes in compressed rows.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) stop("not installed", call. = FALSE)

input <- file(arguments[2], "rb")
read <- function(size) readBin(input, "double", size)
sizes <- read(6)
n <- sizes[1]
n_folds <- sizes[6]
l1_ratio <- read(1)
group_size <- read(1)
n_series <- read(1)
taus <- read(sizes[3])
lams <- read(sizes[4])
y <- read(n)
if (arguments[3] %in% "sfn") {
  starts <- as.integer(read(n + 1))
  columns <- as.integer(read(starts[n + 1]))
  X <- new(methods::getClass("matrix.csr", where = asNamespace("SparseM")),
    ra = read(starts[n + 1]), ja = columns + 1L, ia = starts + 1L, dimension = as.integer(sizes[1:2])
  )
} else {
  X <- matrix(read(n * sizes[2]), n)
}
weights <- matrix(read(n * sizes[5]), n)
close(input)

# These packages fit only paths, so a lone penalty ends a short one.
by_level <- function(fit) {
  if (length(lams) > 1) return(as.matrix(fit(taus, lams / n)))
  sapply(taus, function(tau) as.matrix(fit(tau, lams / n * c(2, 1.4, 1)))[, 3])
}

fit_quantreg <- function() {
  design <- cbind(1, X)
  if (ncol(weights)) {
    return(t(quantreg::boot.rq(design, y, taus, ncol(weights), "wxy", U = weights)$B))
  }
  if (length(taus) > 1) return(quantreg::rq.fit.pfnb(design, y, taus)$coefficients)
  sapply(lams, function(lam) quantreg::rq.fit.lasso(design, y, taus, lambda = 2 * lam)$coefficients)
}
fit_conquer <- function() {
  if (length(taus) > 1) return(conquer::conquer.process(X, y, taus)$coeff)
  # It sorts the penalties upwards.
  grouped <- list(penalty = "group", group = (seq_len(ncol(X)) - 1) %/% group_size + 1)
  given <- c(list(X, y, lambda = sort(lams) / n, tau = taus), if (group_size > 1) grouped)
  as.matrix(do.call(conquer::conquer.reg, given)$coeff)[, rank(lams), drop = FALSE]
}
# hdqr holds its ridge fixed along a path, so the elastic net's path takes a call for each penalty.
hdqr_net <- function() {
  fit <- function(lasso, ridge) {
    fit <- hdqr::hdqr(X, y, taus, lambda = l1_ratio * lasso / n, lam2 = (1 - l1_ratio) * ridge / n)
    rbind(fit$b0, as.matrix(fit$beta))
  }
  if (arguments[3] == "one ridge") return(fit(lams, median(lams)))
  sapply(lams, function(lam) fit(lam * c(2, 1.4, 1), lam)[, 3])
}
fit_hdqr <- function() {
  if (l1_ratio < 1) return(hdqr_net())
  by_level(function(tau, lambda) {
    if (n_folds) {
      fit <- hdqr::cv.hdqr(X, y, lambda = lambda, tau = tau, nfolds = n_folds)$hdqr.fit
    } else {
      fit <- hdqr::hdqr(X, y, tau, lambda = lambda)
    }
    rbind(fit$b0, as.matrix(fit$beta))
  })
}
fit_hqreg <- function() {
  by_level(function(tau, lambda) {
    if (!n_folds) {
      # Only hqreg_raw leaves the columns' scales alone, which matters unless they are standardised.
      fit <- if (arguments[3] == "raw") hqreg::hqreg_raw else hqreg::hqreg
      return(fit(X, y, "quantile", tau = tau, alpha = l1_ratio, lambda = lambda)$beta)
    }
    hqreg::cv.hqreg(X, y, method = "quantile", tau = tau, lambda = lambda, nfolds = n_folds)$fit$beta
  })
}

# The whole jobs, in which each package has its default arguments, and five folds.
hdqr_path <- function(fit) rbind(fit$b0, as.matrix(fit$beta))
conquer_cv <- function(...) conquer::conquer.cv.reg(X, y, tau = taus, kfolds = 5, ...)$coeff.min
table_with <- function(se) function() sapply(taus, function(tau) {
  summary(quantreg::rq(y ~ X, tau, method = if (n > 5000) "fn" else "br"), se = se)$coefficients[, 1]
})
jobs <- list(
  "hdqr path" = function() hdqr_path(hdqr::hdqr(X, y, taus)),
  "hqreg path" = function() hqreg::hqreg(X, y, "quantile", tau = taus, alpha = l1_ratio)$beta,
  "hqreg capped" = function() hqreg::hqreg(X, y, "quantile", tau = taus, dfmax = 600)$beta,
  "hdqr tuned" = function() {
    fit <- hdqr::cv.hdqr(X, y, tau = taus, nfolds = 5)
    hdqr_path(fit$hdqr.fit)[, which.min(fit$cvm)]
  },
  "hqreg tuned" = function() {
    fit <- hqreg::cv.hqreg(X, y, method = "quantile", tau = taus, nfolds = 5)
    fit$fit$beta[, which.min(fit$cve)]
  },
  "conquer tuned" = function() {
    if (group_size == 1) return(conquer_cv())
    conquer_cv(penalty = "group", group = (seq_len(ncol(X)) - 1) %/% group_size + 1)
  },
  "conquer scad" = function() conquer_cv(penalty = "scad"),
  "quantreg sfn" = function() c(0, quantreg::rq.fit.sfn(X, y, taus)$coefficients),
  "quantreg nid" = table_with("nid"),
  "quantreg boot" = table_with("boot"),
  "quantreg loop" = function() sapply(split(seq_len(n), gl(n_series, n / n_series)), function(i) {
    sapply(taus, function(tau) quantreg::rq.fit(cbind(1, X[i, ]), y[i], tau)$coefficients)
  })
)

fit <- jobs[[paste(arguments[1], arguments[3])]]
if (is.null(fit)) fit <- get(paste0("fit_", arguments[1]))
began <- Sys.time()
coef <- fit()
seconds <- as.numeric(Sys.time() - began, units = "secs")

status <- "/proc/self/status"
peak <- if (file.exists(status)) grep("VmHWM", readLines(status), value = TRUE) else "0"
writeBin(c(seconds, as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6, coef), arguments[2])
