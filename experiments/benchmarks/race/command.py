"""Time jaxqr and its peers, each in a process of its own, on one core and in turn."""

import json
import secrets
import tempfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import datasets, reporting, workloads
from experiments.benchmarks.race.chart import draw_chart
from experiments.benchmarks.race.jobs import JOBS, by_jaxqr
from experiments.benchmarks.race.methods import METHODS
from experiments.benchmarks.race.run import Unavailable
from experiments.measuring import fresh_process, peak_megabytes

# Within a turn, a fast method is called this long or this often, whichever ends first.
_TURN_SECONDS, _TURN_CALLS = 0.5, 15
# A method slower than this sits out the later turns.
_SLOW_SECONDS = 8
_SMOOTHERS = ("hdqr", "hqreg")
# jaxqr, with its `tol` set to the median excess of conquer's objectives.
_AS_LOOSE = "jaxqr, as loose as conquer"
# Who races on each workload. The rest cannot do it, or would take many minutes.
_RIVALS = {
    "paper": ("warm HiGHS",),
    "wide": ("warm HiGHS", *_SMOOTHERS, "conquer", "MPAX", "jaxqr admm", "jaxqr admm, float32"),
    **dict.fromkeys(("medium", *workloads.GENE_SETS), ("warm HiGHS", *_SMOOTHERS)),
    **dict.fromkeys(datasets.TEXT_SETS, ("warm HiGHS",)),
    "tall": ("quantreg", "conquer", "hqreg", "jaxqr admm, float32"),
    **dict.fromkeys(workloads.PATHS, _SMOOTHERS),
    **dict.fromkeys(workloads.DISCRETE, ("hqreg_raw",)),
    "levels": (*_SMOOTHERS, "jaxqr vmap"),
    "process": ("quantreg", "conquer", "pyfixest"),
    "bootstrap": ("quantreg",),
    "folds": _SMOOTHERS,
    "elastic net": (*_SMOOTHERS, "hdqr, one ridge", "ReHLine"),
    **dict.fromkeys(("groups", "tall groups"), ("cvxpy", "conquer", _AS_LOOSE)),
    **dict.fromkeys(("ordered tall", "ordered wide"), ("HiGHS", "HiGHS, interior point")),
}
_EXACT = 1e-5
_LEGEND = (
    "A first call compiles, a stored one loads the programs in a new process, and a later one is "
    "in the same process. Each × is the peer's time over jaxqr's, so above 1 jaxqr is faster. MB "
    "is the peak, compiling included. The excess is how much higher the peer's loss is, as a share."
)


class Heat(NamedTuple):
    """A workload or a whole job. Only a job's data depends on the seed."""

    name: str
    quick: bool
    seed: int


@cache
def _workload(heat: Heat) -> workloads.Workload:
    if heat.name in JOBS:
        return JOBS[heat.name].workload(heat.seed, quick=heat.quick)
    return workloads.named(heat.name, quick=heat.quick)


def _take_turn(method: str, heat: Heat, is_first: bool, **options: float) -> dict[str, Any]:
    work, job = _workload(heat), JOBS.get(heat.name)
    solve = partial(METHODS["jaxqr" if method == _AS_LOOSE else method], work, **options)
    if job and method == "jaxqr":
        solve = partial(by_jaxqr, heat.name, work)
    elif job and job.variant:
        solve = partial(solve, variant=job.variant)
    try:
        run = solve()
        times = [run.seconds]
        while not is_first and sum(times) < _TURN_SECONDS and len(times) < _TURN_CALLS:
            times.append(solve().seconds)
    except (Unavailable, ImportError) as error:
        return {"note": "not installed" if isinstance(error, ImportError) else str(error)}
    peak = run.megabytes or peak_megabytes()
    members, judge = ([0], work.loss) if job else (run.members, work.objectives)
    values = np.atleast_1d(judge(run.members, run.coef, run.intercept))  # type: ignore[arg-type]
    return {"seconds": np.median(times), "peak": peak, "members": members, "values": values}


def measure(heat: Heat, methods: list[str], turns: int) -> dict[str, dict[str, Any]]:
    name, quick, _ = heat
    results: dict[str, list[dict[str, Any]]] = {method: [] for method in methods}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        processes = {
            method: stack.enter_context(
                fresh_process(one_core=True, programs=folder * (method == "jaxqr"))
            )
            for method in methods
        }
        stored = []
        for turn, method in tqdm([(t, m) for t in range(turns + 1) for m in methods], name):
            if turn and method == "jaxqr" and not quick:
                with fresh_process(one_core=True, programs=folder) as process:
                    stored.append(process.submit(_take_turn, method, heat, True).result())
            if method == _AS_LOOSE and "note" in results["conquer"][0]:
                results[method] = [{"note": "conquer did not run"}]
            elif not turn or not _is_finished(method, results[method]):
                options = {"tol": _excess_of_conquer(results)} if method == _AS_LOOSE else {}
                call = processes[method].submit(_take_turn, method, heat, turn == 0, **options)
                results[method].append(call.result())
    optimum = results["jaxqr"][0]["values"]
    slack = np.inf if name in JOBS else 1e-6 if name in workloads.MODELS else 1e-8
    summaries = {method: _summary(each, optimum, slack) for method, each in results.items()}
    for key in ("seconds", "peak") if stored else ():
        summaries["jaxqr"][f"stored {key}"] = float(np.median([turn[key] for turn in stored]))
    return summaries


def _excess_of_conquer(results: dict[str, list[dict[str, Any]]]) -> float:
    return float(np.median(results["conquer"][0]["values"] / results["jaxqr"][0]["values"] - 1))


def _is_finished(method: str, turns: list[dict[str, Any]]) -> bool:
    compiles = method.startswith("jaxqr") and len(turns) == 1
    return "note" in turns[-1] or (turns[-1]["seconds"] > _SLOW_SECONDS and not compiles)


def _summary(turns: list[dict[str, Any]], optimum: np.ndarray, slack: float) -> dict[str, Any]:
    first, last = turns[0], turns[-1]
    if "note" in last:
        return last
    excess = last["values"] / optimum[last["members"]] - 1
    if np.any(excess < -slack):
        raise SystemExit("A peer found a lower objective than jaxqr's certified optimum.")
    return {
        "seconds": float(np.median([turn["seconds"] for turn in turns[1:] or turns])),
        "first": float(first["seconds"]),
        "peak": float(last["peak"]),
        "excess": float(np.median(excess)) if excess.size else None,
    }


def _rows(name: str, results: dict[str, dict[str, Any]]) -> list[list[Any]]:
    rows = []
    for method, result in results.items():
        if "note" in result:
            rows.append([name, method, *[None] * 7, result["note"]])
            continue
        ratio, excess = result["seconds"] / results["jaxqr"]["seconds"], result["excess"]
        note = "approximate" if excess is not None and excess > _EXACT else None
        rest = map(result.get, ("first", "stored seconds", "peak", "stored peak"))
        rows.append([name, method, result["seconds"], ratio, *rest, excess, note])
    return rows


def _job_row(name: str, results: dict[str, dict[str, Any]]) -> list[Any]:
    """Set jaxqr beside the fastest peer that finished."""
    own, job = results["jaxqr"], JOBS[name]
    facts = [name, "{} × {}".format(*job.shape), job.interface, own.get("seed")]
    times = {method: each["seconds"] for method, each in results.items() if "seconds" in each}
    rival = min(times.keys() - {"jaxqr"}, key=times.__getitem__, default=None)
    peer = results.get(rival or "", {})
    calls = [own.get(key, np.nan) for key in ("first", "stored seconds", "seconds")]
    theirs = (peer.get(key, np.nan) for key in ("first", "first", "seconds"))
    ratios = [each / own for each, own in zip(theirs, calls, strict=True)]
    rest = own.get("peak"), peer.get("peak"), peer.get("excess")
    return [*facts, *calls, rival, peer.get("first"), peer.get("seconds"), *ratios, *rest]


def report_jobs(results: dict[str, Any], folder: Path) -> None:
    header = ["job", "size", "interface", "data's seed", "first call, s", "stored, s", "later, s"]
    header += ["fastest peer", "peer's first, s", "peer's later, s", "× first", "× stored"]
    header += ["× later", "jaxqr, MB", "peer, MB", "peer's excess"]
    rows = [_job_row(name, results[name]) for name in JOBS if name in results]
    rows.sort(key=lambda row: np.nan_to_num(row[header.index("× later")], nan=np.inf))
    absent = [
        f"{method} on {name}: {each['note']}."
        for name in JOBS
        for method, each in results.get(name, {}).items()
        if "note" in each
    ]
    text = "\n\n".join([reporting.table(header, rows), _LEGEND, *absent])
    reporting.publish(text, folder / "whole-jobs.md")


def report(results: dict[str, Any], folder: Path) -> None:
    header = ["workload", "method", "s", "× jaxqr", "first call, s", "stored, s"]
    header += ["peak MB", "stored, peak MB", "excess", "note"]
    rows = [
        row for name in workloads.NAMES if name in results for row in _rows(name, results[name])
    ]
    reporting.publish(reporting.table(header, rows), folder / "benchmark.md")
    reporting.save(draw_chart(results), folder / "benchmark.png")


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument(
        "--workloads",
        nargs="+",
        choices=[*JOBS, *workloads.NAMES],
        metavar="NAME",
        help=f"whole jobs, with each package's defaults: {str([*JOBS])[1:-1]}. "
        f"Or workloads, which give all the same penalties: {str([*workloads.NAMES])[1:-1]}",
    )
    parser.add_argument("--whole", action="store_true", help="race all the whole jobs, and no more")
    parser.add_argument(
        "--seed", type=int, default=secrets.randbelow(10**6), help="random by default"
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=list(METHODS),
        metavar="NAME",
        help=f"the peers to race, in place of the usual ones: {str([*METHODS])[1:-1]}",
    )
    parser.add_argument(
        "--turns", type=int, default=3, help="timings after the first call; 3 by default"
    )
    arguments = parser.parse_args(argv)
    file = arguments.out / ("benchmark-quick.json" if arguments.quick else "benchmark.json")
    file.parent.mkdir(parents=True, exist_ok=True)
    # Workloads that this run leaves out keep their last results.
    results = json.loads(file.read_text()) if file.exists() else {}
    everything = [*JOBS] if arguments.whole else [*JOBS, *workloads.NAMES]
    for name in arguments.workloads or (["wide"] if arguments.quick else everything):
        rivals = arguments.methods or (JOBS[name].peers if name in JOBS else _RIVALS[name])
        heat = Heat(name, arguments.quick, arguments.seed)
        results[name] = measure(heat, list(dict.fromkeys(["jaxqr", *rivals])), arguments.turns)
        results[name]["jaxqr"]["seed"] = arguments.seed
        file.write_text(json.dumps(results))
    if results.keys() & JOBS.keys():
        report_jobs(results, arguments.out)
    if results.keys() - JOBS.keys():
        report(results, arguments.out)
