"""Reproduce the paper's simulations or its real data. An interrupted run resumes."""

from itertools import product

from experiments import datasets, reporting
from experiments.paper import report
from experiments.paper.runs import Case, run_missing

_REAL_SETS = ("colon", "srbct", "lymphoma", "brain", "prostate", "leukemia", *datasets.TEXT_SETS)
_SIMULATIONS = [*product(("Σ = I", "Σ = 0.5^|i-j|"), (5000, 10000, 15000)), ("standardised", 5000)]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("part", choices=("simulation", "real"))
    parser.add_argument("--tol", type=float, default=1e-2, help="the gap that both sides reach")
    parser.add_argument("--repeats", type=int, default=10, help="data sets per simulation")
    parser.add_argument("--timed-repeats", type=int, help="time only this many of them")
    parser.add_argument("--stride", type=int, default=1, help="time only every so many λ")
    parser.add_argument(
        "--text-depth", type=int, default=100, help="on text, time only the first λ"
    )
    arguments = parser.parse_args(argv)

    is_real, repeats = arguments.part == "real", arguments.repeats
    sets: list[tuple[str, int | None]] = [*_SIMULATIONS]
    if is_real:
        sets, repeats = [(name, None) for name in _REAL_SETS], 1
    if arguments.quick:
        sets, repeats = sets[:1] if is_real else [("Σ = I", 200)], min(repeats, 2)
    timed_repeats = repeats if arguments.timed_repeats is None else arguments.timed_repeats
    tol = max(arguments.tol, 0.2) if arguments.quick else arguments.tol
    cases = []
    for repeat, (data, p), tau in product(range(repeats), sets, report.LEVELS):
        cases.append(Case(data, p, tau, repeat))
        if repeat < timed_repeats:
            depth = arguments.text_depth if data in datasets.TEXT_SETS else 100
            cases.append(Case(data, p, tau, repeat, tol, arguments.stride, depth))

    stem = arguments.out / f"paper-{arguments.part}"
    results = run_missing(cases, stem.with_suffix(".jsonl"))
    report.write_table(results, stem.with_suffix(".md"))
    report.draw_rejection(results, stem.with_suffix(".png"))
    if is_real and timed_repeats:
        report.draw_speedups(results, arguments.out / "paper-speedups.png")


if __name__ == "__main__":
    main()
