"""Reproduce the paper's simulations or its real data.

Every measurement is saved at once, so an interrupted run resumes. The table and the
figures show all that has been saved, from runs with other options too.
"""

from itertools import product

from experiments import datasets, reporting
from experiments.paper import report
from experiments.paper.runs import Case, run_missing

_REAL_SETS = ("colon", "srbct", "lymphoma", "brain", "prostate", "leukemia", *datasets.TEXT_SETS)
_SIMULATIONS = [*product(("Σ = I", "Σ = 0.5^|i-j|"), (5000, 10000, 15000)), ("standardised", 5000)]


def _label(data: str, p: int | None) -> str:
    return str(p) if data.startswith("Σ") else data


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("part", choices=("simulation", "real"))
    parser.add_argument("--tol", type=float, default=1e-2, help="the gap that both sides reach")
    parser.add_argument("--repeats", type=int, default=10, help="data sets per simulation")
    parser.add_argument("--only", nargs="+", help="only these data sets, or simulations of these p")
    parser.add_argument("--depth", type=int, default=100, help="time only the first so many λ")
    parser.add_argument("--stride", type=int, default=1, help="time only every so many λ")
    arguments = parser.parse_args(argv)
    if not (1 <= arguments.depth <= 100 and arguments.stride >= 1 and arguments.repeats >= 1):
        parser.error("--depth must be from 1 to 100; --stride and --repeats must be positive")

    is_real, repeats = arguments.part == "real", arguments.repeats
    sets: list[tuple[str, int | None]] = [*_SIMULATIONS]
    if is_real:
        sets, repeats = [(name, None) for name in _REAL_SETS], 1
    if arguments.only:
        sets = [(data, p) for data, p in sets if _label(data, p) in arguments.only]
    if not sets:
        parser.error("--only matches nothing")
    if arguments.quick:
        sets, repeats = [(sets[0][0], 200)], min(repeats, 2)
    timing = max(arguments.tol, 0.2 * arguments.quick), arguments.stride, arguments.depth
    cases = [
        case
        for repeat, (data, p), tau in product(range(repeats), sets, report.LEVELS)
        for case in (Case(data, p, tau, repeat), Case(data, p, tau, repeat, *timing))
    ]

    stem = arguments.out / f"paper-{arguments.part}{'-quick' * arguments.quick}"
    results = run_missing(cases, stem.with_suffix(".jsonl"))
    report.write_table(results, stem.with_suffix(".md"))
    report.draw_rejection(results, stem.with_suffix(".png"))
    if is_real:
        report.draw_speedups(results, arguments.out / "paper-speedups.png")


if __name__ == "__main__":
    main()
