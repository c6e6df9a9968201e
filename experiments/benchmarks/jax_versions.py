"""Time the workloads here and in an environment with another JAX, in turn on one core."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tqdm import tqdm

from experiments import reporting, workloads
from experiments.calls import jaxqr_call
from experiments.measuring import store_programs_in, timed

_ROOT = Path(__file__).resolve().parents[2]
# Later calls take at least so many turns, and go on for at least so long.
_TURNS, _SECONDS = 3, 8


def serve(name: str) -> None:
    """Say when the workload is ready. Then fit it for each line of input, and print the time."""
    call = jaxqr_call(workloads.named(name))
    print("ready", flush=True)
    for _ in sys.stdin:
        print(timed(call)[0], flush=True)


def _server(python: str, name: str) -> subprocess.Popen[bytes]:
    # `multiprocessing` would give the other interpreter this one's packages.
    script = f"from experiments.benchmarks.jax_versions import serve; serve({name!r})"
    pipe = subprocess.PIPE
    server = subprocess.Popen([python, "-c", script], 0, stdin=pipe, stdout=pipe, cwd=_ROOT)
    _answer(server)
    return server


def _answer(server: subprocess.Popen[bytes]) -> bytes:
    assert server.stdout is not None
    if not (line := server.stdout.readline()):
        raise SystemExit("A fit's process has stopped. Its own message is above.")
    return line


def _seconds(server: subprocess.Popen[bytes]) -> float:
    assert server.stdin is not None
    server.stdin.write(b"\n")
    return float(_answer(server))


def compared(name: str, other_python: str) -> list[float]:
    """Return the later calls' times here and there, their ratio, and the two first calls' times."""
    with ExitStack() as stack:
        servers = [
            stack.enter_context(_server(each, name)) for each in (sys.executable, other_python)
        ]
        firsts, turns = list(map(_seconds, servers)), list[list[float]]()
        while len(turns) < _TURNS or np.sum(turns) < _SECONDS:
            turns.append(list(map(_seconds, servers)))
    ratio = float(np.median([here / there for here, there in turns]))
    return [*np.median(turns, axis=0).tolist(), ratio, *firsts]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("python", help="the other environment's interpreter")
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    arguments = parser.parse_args(argv)
    # The fits' processes inherit both of these.
    store_programs_in("")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    other = os.path.abspath(arguments.python)
    rows = [[name, *compared(name, other)] for name in tqdm(arguments.workloads)]
    header = ["workload", "here, s", "there, s", "ratio", "first call here, s", "there, s"]
    reporting.publish(reporting.table(header, rows), arguments.out / "jax-versions.md")


if __name__ == "__main__":
    main()
