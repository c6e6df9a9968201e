"""A script's first call on one core, with nothing stored and with its programs stored."""

import pickle
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments import reporting
from experiments.measuring import fresh_process, import_jaxqr, timed

JOBS = ("README", "QuantileLasso", "summary", "many shapes")
JITTED = ("jit(vmap(solve))", "jit(grad(solve))", "jit(solve)")


def simulated(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, 3 * X[:, 0] - 2 * X[:, 1] + rng.standard_t(2, n)


def many_shapes(regressor: Any) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    rows, columns = np.geomspace(50, 3000, 20, dtype=int), rng.integers(4, 13, 20)
    groups = list(map(simulated, rows.tolist(), columns.tolist()))
    return lambda: [regressor(alpha=0.01).fit(*group).coef_ for group in groups]


def job(name: str) -> Callable[[], Any]:
    """Return a call whose modules are imported, and whose data is made."""
    import jax

    jaxqr = import_jaxqr()
    if name == "README":
        return partial(jaxqr.path, *simulated(100, 2000), 0.5)
    if name == "QuantileLasso":
        fit = partial(jaxqr.estimators.QuantileLasso().fit, *simulated(442, 20))
        return lambda: fit().coef_
    if name == "summary":
        table = partial(jaxqr.inference.summary, *simulated(442, 10), [0.25, 0.75])
        return lambda: table().inference
    if name == "many shapes":
        return many_shapes(jaxqr.estimators.QuantileRegressor)
    if name == "jit(vmap(solve))":
        at_levels = jax.vmap(lambda X, y, tau: jaxqr.solve(X, y, tau, 20.0), (None, None, 0))
        return partial(jax.jit(at_levels), *simulated(100, 2000), np.linspace(0.1, 0.9, 9))
    if name == "jit(solve)":
        return partial(jax.jit(lambda X, y: jaxqr.solve(X, y, 0.5, 20.0)), *simulated(20_000, 30))
    jax.config.update("jax_enable_x64", False)
    gradient = jax.grad(lambda X, y: (jaxqr.solve(X, y, 0.5, 5.0).coef ** 2).sum(), (0, 1))
    return partial(jax.jit(gradient), *map(np.float32, simulated(100, 300)))


def _first_call(name: str) -> tuple[float, bytes]:
    import jax

    seconds, result = timed(job(name))
    return seconds, pickle.dumps([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)])


def _scikit_learn() -> float:
    from sklearn.linear_model import QuantileRegressor

    return timed(many_shapes(QuantileRegressor))[0]


def _alone(function: Callable[..., Any], *arguments: Any, programs: str = "") -> Any:
    with fresh_process(one_core=True, programs=programs) as process:
        return process.submit(function, *arguments).result()


def _turn(name: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        (cold, first), (stored, second) = (
            _alone(_first_call, name, programs=folder) for _ in range(2)
        )
    if first != second:
        raise SystemExit(f"The stored programs of {name} gave another result.")
    return [cold, stored, cold / stored, _alone(_scikit_learn) if name == "many shapes" else np.nan]


def _row_counts(n_calls: int) -> list[list[Any]]:
    """Row counts in random order, and over so wide a range that padding cannot make them few."""
    summary, rows = import_jaxqr().inference.summary, []
    counts = np.random.default_rng(0).permutation(np.geomspace(200, 75_000, n_calls, dtype=int))
    for index, n in enumerate(counts, 1):
        summary(*simulated(n, 3))
        if index % (n_calls // 6) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
            rows.append([index, pages * 4096 / 1e6, mappings])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--jobs", nargs="*", choices=JOBS, default=JOBS)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--row-counts", type=int, help="also watch memory over so many; on Linux")
    arguments = parser.parse_args(argv)
    rows = [
        [name, *np.median([_turn(name) for _ in range(arguments.turns)], axis=0).tolist()]
        for name in arguments.jobs
    ]
    text = reporting.table(["job", "first call, s", "stored, s", "ratio", "scikit-learn, s"], rows)
    if arguments.row_counts:
        header = ["calls of summary", "resident MB", "mappings"]
        with tempfile.TemporaryDirectory() as folder:
            rows = _alone(_row_counts, arguments.row_counts, programs=folder)
        text += "\n\n" + reporting.table(header, rows)
    reporting.publish(text, arguments.out / "first-calls.md")


if __name__ == "__main__":
    main()
