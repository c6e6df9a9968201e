"""Check jaxqr's answers on this machine's GPU or TPU, and time them beside its CPU's.

Each job runs on the device in each float type, and on the CPU in float64. The command fails if a
fit does not converge, an answer differs from the CPU's, or a job ends in an error.
"""

import sys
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
_HEADER = "job", "type", "verdict", "error", "first call, s", "later call, s", "CPU, s", "speed-up"


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, metavar="JOB")
    parser.add_argument("--dtype", nargs="+", choices=_DTYPES, default=_DTYPES)
    parser.add_argument("--limit", type=float, default=240, help="the most seconds for a call")
    parser.add_argument(
        "--simulate",
        action="store_true",
        help="run a GPU's plan on the CPU, without the large jobs",
    )
    parser.epilog = "The jobs are: " + "; ".join(JOBS) + "."
    arguments = parser.parse_args(argv)
    platform, kind = ("gpu", "A GPU's plan on a CPU") if arguments.simulate else _device()
    names = [name for name in arguments.jobs if _can_run(name, arguments.simulate)]
    tasks = list(_tasks(names, platform, arguments.dtype, arguments.simulate))
    title = f"{kind}, beside {cpu_count()} CPU cores, with JAX {jax.__version__}"
    print(f"{title}: {len(tasks)} processes to run", flush=True)

    file, outcomes, rows = arguments.out / "on-device.md", {}, list[list[Any]]()
    for task, outcome in run_all(tasks, cpu_count(), arguments.limit):
        outcomes[task.name, task.platform, task.dtype] = outcome
        if outcome.error:
            print(f"{task.name}, {task.platform}, {task.dtype}: {outcome.error}", file=sys.stderr)
        old, rows = rows, list(_rows(tasks, outcomes))
        reporting.write(f"{title}\n\n{reporting.table(_HEADER, rows)}", file)
        for row in rows:
            if row[:2] not in [each[:2] for each in old]:
                print("{}, {}: {}".format(*row), flush=True)
    if not rows:
        raise SystemExit("None of these jobs can run here.")
    print("\n" + file.read_text(encoding="utf-8"))
    if n_failed := sum(row[2] != "right" for row in rows):
        raise SystemExit(f"{n_failed} of {len(rows)} checks failed.")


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


def _can_run(name: str, is_simulated: bool) -> bool:
    job = JOBS[name]
    if missing := [module for module in job.needs if not find_spec(module)]:
        print(f"{name}: skipped, since it needs {' and '.join(missing)}")
    elif job.is_large and is_simulated:
        print(f"{name}: skipped, since it needs a real device")
    return not missing and not (job.is_large and is_simulated)


def _tasks(
    names: Sequence[str], platform: str, dtypes: Sequence[str], is_simulated: bool
) -> Iterator[Task]:
    for name in names:
        job = JOBS[name]
        # A TPU has no float64, so there only a call with NumPy arrays may have it.
        has_double = platform != "tpu" or job.way == "numpy"
        own = [each for each in dtypes if (has_double if each == "float64" else not job.needs)]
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
