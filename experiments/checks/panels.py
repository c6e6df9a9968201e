"""How often the default 95% interval of a slope covers, beside an effect for each person."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import signal, stats

from experiments import reporting
from jaxqr.inference import summary

# Persons, periods, τ and the noise.
PANELS = (
    (60, 4, 0.5, "independent"), (60, 8, 0.25, "independent"), (30, 16, 0.5, "independent"),
    (300, 5, 0.5, "serial"), (300, 10, 0.25, "serial"), (300, 4, 0.9, "independent"),
    (300, 10, 0.75, "growing"), (1500, 10, 0.75, "growing"), (1500, 4, 0.75, "growing"),
)  # fmt: skip


def panel(seed: int, persons: int, periods: int, noise: str) -> pd.DataFrame:
    """A "serial" x and noise have a correlation of 0.6. A "growing" noise has the spread 1 + x."""
    rng, shape = np.random.default_rng(seed), (persons, periods)
    effects, draws = rng.standard_normal((persons, 1)), rng.standard_normal((2, *shape))
    if noise == "serial":
        draws[..., 1:] *= 0.8
        draws = signal.lfilter([1], [1, -0.6], draws)
    x, errors = effects / 2 + draws[0], draws[1]
    if noise == "growing":
        x = np.abs(effects) / 2 + rng.uniform(0, 2, shape)
        errors = errors * (1 + x)
    person = np.arange(persons).repeat(periods)
    return pd.DataFrame({"person": person, "x": x.ravel(), "y": (effects + x + errors).ravel()})


def outcomes(persons: int, periods: int, tau: float, noise: str, size: int, **options: str) -> list:
    """Return the bias and the median error over the estimate's spread, and two percentages."""
    truth, rows = 1 + (noise == "growing") * stats.norm.ppf(tau), []
    for seed in range(size):
        with warnings.catch_warnings(action="ignore"):
            table = summary(panel(seed, persons, periods, noise), "y ~ x | person", tau, **options)  # type: ignore[arg-type]
        found, (lower, upper) = table.inference, table.inference.interval()
        rows.append(
            [
                found.estimate,
                found.standard_error,
                (lower < truth) & (truth < upper),
                found.in_doubt,
            ]
        )
    estimates, errors, covers, is_marked = np.array(rows)[..., 0].T
    sizes = np.array([estimates.mean() - truth, np.median(errors)]) / estimates.std()
    return [*sizes.tolist(), 100 * covers.mean(), 100 * is_marked.mean()]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    arguments = parser.parse_args(argv)
    panels, size = (PANELS[:1], 3) if arguments.quick else (PANELS, 200)
    rows = [
        [m, t, tau, noise, bool(options), *outcomes(m, t, tau, noise, size, **options)]
        for (m, t, tau, noise), options in product(panels, ({}, {"clusters": "person"}))
    ]
    header = ["persons", "periods", "τ", "noise", "clustered", "bias", "error", "covered", "marked"]
    reporting.publish(reporting.table(header, rows), arguments.out / "panels.md")


if __name__ == "__main__":
    main()
