"""Check jaxqr's answers on this machine's GPU or TPU, and time them beside its CPU's.

Each job runs on the device in each float type, and on the CPU in float64. The command fails if a
fit does not converge, an answer differs from the CPU's, or a job raises or runs out of time.
"""

import sys
from argparse import Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import jax
from joblib import cpu_count

from experiments import reporting
from experiments.benchmarks.on_device.jobs import JOBS
from experiments.benchmarks.on_device.pool import Outcome, run_all
from experiments.benchmarks.on_device.worker import Task, describe_device
from experiments.measuring import fresh_process

_DTYPES = ("float32", "float64")
_LONGEST_LIMIT = 86_400
_MODULE_OF_EXTRA = {"sklearn": "sklearn", "formula": "formulaic"}
_SIMULATED = "A simulated GPU, whose times say nothing about a real one"
_HEADER = "job", "type", "verdict", "error", "first call, s", "later call, s", "CPU, s", "speed-up"


def _parsed(argv: list[str] | None) -> Namespace:
    parser = reporting.parser(__doc__, quick=False)
    parser.prog, parser.formatter_class = f"python -m {__package__}", RawDescriptionHelpFormatter
    parser.epilog = "jobs:\n" + "\n".join(f"  {name!r}" for name in JOBS)
    option = parser.add_argument
    option("--jobs", nargs="+", choices=JOBS, default=JOBS, metavar="JOB", help="default: all")
    option("--dtype", nargs="+", choices=_DTYPES, default=_DTYPES, help="default: both")
    option(
        "--limit", type=int, default=240, help="seconds for a call and its compiling; default: 240"
    )
    option("--simulate", action="store_true", help="run a GPU's programs on the CPU, on less data")
    arguments = parser.parse_args(argv)
    if not 0 < arguments.limit <= _LONGEST_LIMIT:
        parser.error(f"--limit must be from 1 to {_LONGEST_LIMIT} seconds")
    return arguments


def main(argv: list[str] | None = None) -> None:
    arguments = _parsed(argv)
    platform, kind = ("gpu", _SIMULATED) if arguments.simulate else _device()
    absent = {extra for extra, module in _MODULE_OF_EXTRA.items() if not find_spec(module)}
    names = [name for name in arguments.jobs if JOBS[name].extra not in absent]
    tasks = list(_tasks(names, platform, arguments.dtype, arguments.simulate))
    n_checks = sum(task.platform != "cpu" for task in tasks)
    notes = [f"{kind}, beside {cpu_count()} CPU cores, with JAX {jax.__version__}"]
    for name in (name for name in arguments.jobs if name not in names):
        notes.append(f'{name}: skipped, since it needs pip install ".[{JOBS[name].extra}]"')
    print(*notes, sep="\n", flush=True)
    if not tasks:
        raise SystemExit("None of these jobs can run here in this float type.")

    def report(rows: list[list[Any]]) -> str:
        count = f"Of {n_checks} checks, {len(rows)} have ended and {_n_failed(rows)} failed."
        return "\n\n".join([*notes, reporting.table(_HEADER, rows), count])

    file, outcomes, rows = arguments.out / "on-device.md", {}, list[list[Any]]()
    reporting.write(report(rows), file)
    print(f"Compiling, which can take minutes. The results go to {file}.", flush=True)
    for task, outcome in run_all(tasks, cpu_count(), arguments.limit):
        outcomes[task.name, task.platform, task.dtype] = outcome
        if outcome.error and "Traceback" in outcome.error:
            print(outcome.error, file=sys.stderr)
        told, rows = [row[:2] for row in rows], list(_rows(tasks, outcomes))
        reporting.write(report(rows), file)
        for row in rows:
            if row[:2] not in told:
                print("{}, {}: {}".format(*row), flush=True)
    print("\n" + report(rows))
    if _n_failed(rows):
        raise SystemExit(1)


def _n_failed(rows: list[list[Any]]) -> int:
    return sum(row[2] != "right" for row in rows)


def _device() -> tuple[str, str]:
    # Asked in another process, since this one would then hold on to the device.
    with fresh_process(one_core=False) as process:
        platform, kind = process.submit(describe_device).result()
    if platform == "cpu":
        raise SystemExit(
            "JAX finds no GPU or TPU here. Install the JAX that is built for yours, "
            "or pass --simulate."
        )
    return platform, kind


def _tasks(
    names: Sequence[str], platform: str, dtypes: Sequence[str], is_simulated: bool
) -> Iterator[Task]:
    for name in names:
        job = JOBS[name]
        if is_simulated and job.small:
            job = job._replace(data=job.small)
        # A TPU has no float64, so there only a call with NumPy arrays may have it.
        has_double = platform != "tpu" or job.way == "numpy"
        own = [each for each in dtypes if (has_double if each == "float64" else not job.extra)]
        yield from (Task(name, job, platform, dtype, is_simulated) for dtype in own)
        if own:
            yield Task(name, job, "cpu", "float64")


def _rows(tasks: Sequence[Task], outcomes: dict[tuple, Outcome]) -> Iterator[list[Any]]:
    """Yield a row for each of the device's tasks that has ended, if the CPU's has too."""
    for name, _, platform, dtype, _ in tasks:
        own, cpu = outcomes.get((name, platform, dtype)), outcomes.get((name, "cpu", "float64"))
        if platform == "cpu" or own is None or cpu is None:
            continue
        if own.answer is None or cpu.answer is None or not own.later or not cpu.later:
            cause = (own.error or f"{cpu.error}").splitlines()[-1][:60]
            yield [name, dtype, cause if own.error else f"on the CPU: {cause}", *[None] * 5]
        else:
            verdict, error = own.answer.fault(cpu.answer) or "right", own.answer.error(cpu.answer)
            times = own.first, own.later, cpu.later, cpu.later / own.later
            yield [name, dtype, verdict, error, *times]
