"""Cross-validate on a memory-mapped file of calls, with 2% missing and ten covariates."""

import tempfile
from pathlib import Path

import numpy as np

from experiments import reporting
from experiments.measuring import fresh_process, import_jaxqr, peak_megabytes, timed

_MISSING, _N_COVARIATES, _N_EFFECTS = -127, 10, 50


def _write(file: Path, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariates and y. The first columns of the file have the effects."""
    rng, calls = np.random.default_rng(0), np.lib.format.open_memmap(file, "w+", np.int8, (n, p))
    covariates, limits = rng.standard_normal((n, _N_COVARIATES)), rng.integers(5, 128, p, np.uint8)
    effects, y = rng.normal(0, 0.3, _N_EFFECTS), covariates.sum(axis=1) + rng.standard_t(4, n)
    for i, row in enumerate(calls):
        first, second, is_called = rng.integers(0, 256, (3, p), np.uint8)
        row[:] = (first < limits).view(np.int8) + (second < limits)
        y[i] += row[:_N_EFFECTS] @ effects
        row[is_called < 5] = _MISSING
    return covariates, y


def _fit(file: Path, covariates: np.ndarray, y: np.ndarray) -> list[float]:
    jaxqr = import_jaxqr()
    calls = np.load(file, mmap_mode="r")
    factors = np.arange(_N_COVARIATES + calls.shape[1]) >= _N_COVARIATES
    model = jaxqr.estimators.QuantileLassoCV(quantile=0.25, penalty_factor=factors, progress=False)
    seconds, _ = timed(lambda: model.fit(jaxqr.Blocks(covariates, calls, missing=_MISSING), y))
    selected = np.flatnonzero(model.coef_[_N_COVARIATES:])
    found = [len(model.alphas_), selected.size, int(np.sum(selected < _N_EFFECTS))]
    return [seconds, peak_megabytes(), calls.nbytes / 1e6, *found]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("--all-cores", action="store_true")
    arguments = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "calls.npy")
        others = _write(file, *((200, 300) if arguments.quick else (10_000, 250_000)))
        with fresh_process(one_core=not arguments.all_cores) as process:
            row = process.submit(_fit, file, *others).result()
    header = ["s", "peak MB", "file, MB", "λ tried", "selected", f"of the {_N_EFFECTS} effects"]
    reporting.publish(reporting.table(header, [row]), arguments.out / "biobank.md")


if __name__ == "__main__":
    main()
