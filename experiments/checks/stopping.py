"""Compare the search that cross-validation stops by itself with one over the whole default grid."""

from collections import defaultdict

import numpy as np
from tqdm import tqdm

from experiments import reporting
from experiments.measuring import import_jaxqr

_SHAPES = ((100, 300), (200, 1000), (400, 800), (300, 120), (1200, 200))
# The rule was chosen on the seeds below 360.
_SEEDS = range(1000, 1100)
COLUMNS = ("standard", "correlated", "factors", "mixed scales", "large noise", "dummies")
EFFECTS = ("sparse", "weak and dense", "decaying", "none")


def draw(seed: int) -> tuple[np.ndarray, np.ndarray, float, str]:
    """Return X, y, a level and the kind of columns."""
    rng = np.random.default_rng(seed)
    (n, p), kind = _SHAPES[rng.integers(len(_SHAPES))], COLUMNS[seed % len(COLUMNS)]
    X, n_effects = rng.standard_normal((n, p)), rng.integers(2, n // 10)
    if kind == "correlated":
        for j in range(1, p):
            X[:, j] = 0.9 * X[:, j - 1] + 0.19**0.5 * X[:, j]
    elif kind == "factors":
        X += rng.standard_normal((n, 3)) @ rng.standard_normal((3, p))
    elif kind == "dummies":
        X[:, : p // 2] = rng.random((n, p // 2)) < rng.uniform(0.01, 0.2, p // 2)
    coef = {
        "sparse": (np.arange(p) < n_effects) * rng.uniform(0.3, 1.5),
        "weak and dense": rng.standard_normal(p) * rng.uniform(0.7, 3) / p**0.5,
        "decaying": 2 / (1 + np.arange(p)) ** rng.uniform(0.5, 1.5),
        "none": np.zeros(p),
    }[rng.choice(EFFECTS, p=[0.35, 0.35, 0.2, 0.1])]
    noise = rng.standard_t(rng.choice([2, 3, 30]), n) * (1 + rng.integers(2) * np.abs(X[:, 0]))
    y = X @ (coef * rng.choice([-1, 1], p) * (3 if kind == "dummies" else 1)) + noise
    if kind == "mixed scales":
        X *= rng.lognormal(0, rng.uniform(0.5, 3), p)
    elif kind == "large noise":
        X[:, -rng.integers(1, min(p // 2, n // 3)) :] *= 10 ** rng.uniform(1, 5)
    return X, y, float(rng.choice([0.1, 0.25, 0.5, 0.5, 0.9])), kind


def compare(seed: int) -> tuple[str, float, int]:
    """Return the kind of columns, the stopped search's excess loss, and how many λ it tried."""
    jaxqr, (X, y, tau, kind) = import_jaxqr(), draw(seed)
    stopped = jaxqr.selection.cross_validate(X, y, tau)
    whole = jaxqr.selection.cross_validate(X, y, tau, jaxqr.path(X, y, tau).lam)
    return kind, float(np.min(stopped.loss) / np.min(whole.loss) - 1), stopped.lam.size


def main(argv: list[str] | None = None) -> None:
    arguments, found = reporting.parser(__doc__).parse_args(argv), defaultdict(list)
    for seed in tqdm(_SEEDS[: 1 if arguments.quick else None]):
        kind, *outcome = compare(seed)
        found[kind].append(outcome)
    rows = []
    for kind, outcomes in found.items():
        excess, tried = np.transpose(outcomes)
        within = f"{np.sum(excess <= 0.01)} of {excess.size}"
        rows.append([kind, within, f"{excess.max():.2%}", f"{np.median(tried):.0f}"])
    header = ["columns", "within 1%", "worst excess", "median λ tried"]
    name = "stopping-quick.md" if arguments.quick else "stopping.md"
    reporting.publish(reporting.table(header, rows), arguments.out / name)


if __name__ == "__main__":
    main()
