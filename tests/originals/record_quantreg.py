"""Record R's standard errors in quantreg.json: `python -m tests.originals.record_quantreg`."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels import datasets as shipped

from experiments import datasets

FILE = Path(__file__).with_name("quantreg.json")
TAUS = [0.25, 0.5, 0.9]
_SCRIPT = """
suppressMessages(library(quantreg))
rows <- as.matrix(read.table(commandArgs(TRUE)[1]))
y <- rows[, 1]; w <- rows[, 2]; X <- rows[, -(1:2)]
fit <- function(tau) if (all(w == 1)) rq(y ~ X, tau) else rq(y ~ X, tau, weights = w)
fits <- lapply(as.numeric(commandArgs(TRUE)[-1]), fit)
column <- function(se, k) t(sapply(fits, function(each) summary(each, se = se)$coefficients[, k]))
found <- sapply(c("iid", "nid", "ker"), column, k = 2, simplify = FALSE)
found$estimate <- column("nid", 1)
found$p_value <- column("nid", 4)
found$anova <- unlist(do.call(anova, fits)$table)
cat(jsonlite::toJSON(found, digits = 11))
"""


def load(name):
    """Return X, y and the weights."""
    if name == "engel":
        frame = shipped.engel.load_pandas().data
        return frame[["income"]].to_numpy(), frame["foodexp"].to_numpy(), None
    if name == "star98":
        frame = shipped.star98.load_pandas().data
        pupils = (frame["NABOVE"] + frame["NBELOW"]).to_numpy()
        X = frame[["LOWINC", "PERASIAN", "PERBLACK", "PERHISP", "AVSALK"]].to_numpy()
        return X, frame["NABOVE"].to_numpy() / pupils, pupils
    return *datasets.load(name)[:2], None


FORMULA = "log(passed) ~ pay + I(asian**2) + poverty + size * black"
_FORMULA_SCRIPT = """
suppressMessages(library(quantreg))
d <- read.csv(commandArgs(TRUE)[1], na.strings = "")
d$poverty <- ordered(d$poverty, c("low", "middle", "high"))
fit <- function(tau, form = log(passed) ~ pay + I(asian^2) + poverty + size * black, rows = d) {
    rq(form, tau, rows, weights = pupils)
}
fits <- lapply(as.numeric(commandArgs(TRUE)[-1]), fit)
column <- function(se, k) t(sapply(fits, function(each) summary(each, se = se)$coefficients[, k]))
found <- list(estimate = column("nid", 1), nid = column("nid", 2), ker = column("ker", 2))
found$rows <- length(fits[[1]]$y)
kept <- na.omit(d)
# rq's own rho leaves the weights out.
loss <- function(each) sum(kept$pupils * resid(each) * (each$tau - (resid(each) < 0)))
found$r1 <- sapply(fits, function(f) 1 - loss(f) / loss(fit(f$tau, log(passed) ~ 1, kept)))
found$predicted <- predict(fits[[2]], kept[1:3, ], interval = "confidence", se = "nid")
smaller <- fit(0.5, log(passed) ~ pay + I(asian^2) + poverty + size + black, kept)
found$wald <- unlist(anova(fit(0.5, rows = kept), smaller)$table)
cat(jsonlite::toJSON(found, digits = 11))
"""


def districts():
    """California's school districts, with two factors made of their numbers, and some gaps."""
    given = shipped.star98.load_pandas().data
    pupils = given["NABOVE"] + given["NBELOW"]
    frame = pd.DataFrame({"passed": given["NABOVE"] / pupils, "pupils": pupils})
    frame[["pay", "asian", "black"]] = given[["AVSALK", "PERASIAN", "PERBLACK"]]
    frame["poverty"] = pd.qcut(given["LOWINC"], 3, ["low", "middle", "high"])
    frame["size"] = pd.qcut(given["PTRATIO"], 3, ["small", "medium", "large"]).astype(object)
    for k, name in enumerate(["passed", "pupils", "pay", "size"]):
        frame.loc[k + 3 :: 61, name] = None
    return frame


def _formula_in_r():
    with tempfile.TemporaryDirectory() as folder:
        script, rows = Path(folder, "formula.R"), Path(folder, "rows.csv")
        script.write_text(_FORMULA_SCRIPT)
        districts().to_csv(rows, index=False)
        return json.loads(subprocess.check_output(["Rscript", script, rows, *map(str, TAUS)]))


def _in_r(X, y, weights):
    with tempfile.TemporaryDirectory() as folder:
        script, rows = Path(folder, "errors.R"), Path(folder, "rows")
        script.write_text(_SCRIPT)
        np.savetxt(rows, np.column_stack([y, np.ones(len(y)) if weights is None else weights, X]))
        return json.loads(subprocess.check_output(["Rscript", script, rows, *map(str, TAUS)]))


if __name__ == "__main__":
    found = {name: _in_r(*load(name)) for name in ("engel", "barro", "star98")}
    FILE.write_text(json.dumps(found | {"formula": _formula_in_r()}) + "\n")
