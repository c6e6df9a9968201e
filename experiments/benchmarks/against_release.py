"""Compare the times, memory and objectives with those of an earlier commit, on one core."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import datasets, reporting, workloads
from experiments.benchmarks.first_calls import JITTED, job, simulated
from experiments.calls import jaxqr_call
from experiments.measuring import fresh_process, import_jaxqr, peak_megabytes, timed

_ROOT = Path(__file__).resolve().parents[2]
_SCRIPTS = ("README", "QuantileLasso", "summary", *JITTED)
FIRST_CALLS = (*_SCRIPTS, "tall groups", "rows", "large")
# A cold ADMM solve at one low λ, on each of these data sets and in each dtype.
COLD_ADMM = {
    f"cold ADMM, {data}, {dtype}": (data, dtype)
    for data in ("100 × 2000", "riboflavin")
    for dtype in ("float64", "float32")
}
LATER_CALLS = (*_SCRIPTS[:3], *workloads.NAMES, *COLD_ADMM)
# Later calls take turns for this long.
_SECONDS = 8


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    objectives: np.ndarray


# Each turn has a measurement of the earlier commit, and then one of today's code.
Turns = list[list[Measurement]]


@cache
def _call(source: str, name: str) -> Callable[[], Any]:
    sys.path.insert(0, source)
    assert Path(import_jaxqr().__file__).is_relative_to(source)
    if name in COLD_ADMM:
        return _cold_admm(*COLD_ADMM[name])
    return job(name) if name in _SCRIPTS else jaxqr_call(workloads.named(name))


def _cold_admm(data: str, dtype: str) -> Callable[[], Any]:
    """Solve at each of ten λ from 4% of λ_max down to 1%, since ADMM's time varies much with λ."""
    X, y = simulated(100, 2000) if data != "riboflavin" else datasets.load(data)[:2]
    shares = np.geomspace(0.04, 0.01, 10)
    work = workloads.on_grid(workloads.standardised(X), y, 0.25, shares, fit_intercept=True)
    solve = partial(import_jaxqr().solve, work.X.astype(dtype), y.astype(dtype), work.tau)
    return lambda: [solve(lam, solver="admm") for lam in work.lams]


def _objectives(result: Any) -> np.ndarray:
    """A job that returns no `Solution` is judged by the sum of the sizes of all that it returns."""
    import jax

    fits = result if isinstance(result, list) else [result]
    if hasattr(fits[0], "objective"):
        return np.ravel([fit.objective for fit in fits])
    return np.array([sum(np.nansum(np.abs(leaf)) for leaf in jax.tree.leaves(result))])


def _measured(source: str, name: str) -> Measurement:
    seconds, result = timed(_call(source, name))
    return Measurement(seconds, peak_megabytes(), _objectives(result))


def first_calls(sources: list[str], name: str, turns: int) -> Turns:
    def once(source: str) -> Measurement:
        with fresh_process(one_core=True) as process:
            return process.submit(_measured, source, name).result()

    return [[once(source) for source in sources] for _ in range(turns)]


def later_calls(sources: list[str], name: str) -> Turns:
    with ExitStack() as stack:
        processes = [stack.enter_context(fresh_process(one_core=True)) for _ in sources]
        pairs = list(zip(processes, sources, strict=True))
        turns: Turns = []
        while len(turns) < 3 or sum(each.seconds for turn in turns[1:] for each in turn) < _SECONDS:
            turns.append([each.submit(_measured, source, name).result() for each, source in pairs])
    return turns[1:]


def _compared(turns: Turns) -> list[float]:
    times, (old, new) = np.array([[each.seconds for each in turn] for turn in turns]), turns[-1]
    speed_up, change = np.median(times[:, 0] / times[:, 1]), new.objectives / old.objectives - 1
    figures = *np.median(times, axis=0), speed_up, new.megabytes / old.megabytes, max(abs(change))
    return list(map(float, figures))


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--commit", default="4a69683")
    parser.add_argument("--first", nargs="*", choices=FIRST_CALLS, default=FIRST_CALLS)
    parser.add_argument("--later", nargs="*", choices=LATER_CALLS, default=LATER_CALLS)
    parser.add_argument("--turns", type=int, default=3, help="of first calls")
    arguments = parser.parse_args(argv)
    command = ["git", "-C", str(_ROOT), "archive", arguments.commit, "jaxqr"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        sources = [folder, str(_ROOT)]
        runs = [
            (name, "first", partial(first_calls, turns=arguments.turns)) for name in arguments.first
        ]
        runs += [(name, "later", partial(later_calls)) for name in arguments.later]
        rows = [[name, kind, *_compared(run(sources, name))] for name, kind, run in tqdm(runs)]
    header = ["workload", "call", f"{arguments.commit}, s", "now, s", "speed-up", "memory, share"]
    header += ["objectives differ by"]
    reporting.publish(reporting.table(header, rows), arguments.out / "against-release.md")


if __name__ == "__main__":
    main()
