"""Compare first calls, later calls and memory with those of an earlier commit, on one core."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments import reporting, workloads
from experiments.benchmarks.first_calls import JITTED, job
from experiments.calls import jaxqr_call
from experiments.measuring import fresh_process, import_jaxqr, peak_megabytes, timed

_ROOT = Path(__file__).resolve().parents[2]
FIRST_CALLS = ("README", "QuantileLasso", *JITTED)
# Later calls take turns for this long.
_SECONDS = 8


@cache
def _call(source: str, name: str) -> Callable[[], Any]:
    sys.path.insert(0, source)
    assert Path(import_jaxqr().__file__).is_relative_to(source)
    return job(name) if name in FIRST_CALLS else jaxqr_call(workloads.named(name))


def _measured(source: str, name: str) -> tuple[float, float]:
    return timed(_call(source, name))[0], peak_megabytes()


def first_calls(sources: list[str], name: str, turns: int) -> np.ndarray:
    """Return seconds and megabytes, by turn and source."""

    def once(source: str) -> tuple[float, float]:
        with fresh_process(one_core=True) as process:
            return process.submit(_measured, source, name).result()

    return np.array([[once(source) for source in sources] for _ in range(turns)])


def later_calls(sources: list[str], name: str) -> np.ndarray:
    with ExitStack() as stack:
        processes = [stack.enter_context(fresh_process(one_core=True)) for _ in sources]
        pairs = list(zip(processes, sources, strict=True))
        turns: list[list[tuple[float, float]]] = []
        while len(turns) < 3 or np.array(turns)[1:, :, 0].sum() < _SECONDS:
            turns.append([each.submit(_measured, source, name).result() for each, source in pairs])
    return np.array(turns[1:])


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--commit", default="d7fc4cb")
    parser.add_argument("--first", nargs="*", choices=FIRST_CALLS, default=FIRST_CALLS)
    parser.add_argument("--later", nargs="*", choices=workloads.NAMES, default=workloads.NAMES)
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
        rows = []
        for name, kind, measure in tqdm(runs):
            times, peaks = np.moveaxis(measure(sources, name), -1, 0)
            ratios = np.median(times[:, 0] / times[:, 1]), peaks[-1, 1] / peaks[-1, 0]
            rows.append([name, kind, *np.median(times, axis=0).tolist(), *map(float, ratios)])
    header = ["workload", "call", f"{arguments.commit}, s", "now, s", "speed-up", "memory, share"]
    reporting.publish(reporting.table(header, rows), arguments.out / "against-release.md")


if __name__ == "__main__":
    main()
