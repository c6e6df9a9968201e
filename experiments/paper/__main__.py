"""Reproduce the paper's simulations or its real data, or time its rule at a certified gap.

Every measurement is saved at once, so an interrupted run resumes. The table and the figure show
all that has been saved.
"""

from itertools import product

from experiments import datasets, reporting
from experiments.paper import report
from experiments.paper.runs import CERTIFIED_GAP, Case, run_missing

_GENE_SETS = ("colon", "srbct", "lymphoma", "brain", "prostate", "leukemia")
_PARTS: dict[str, list[tuple[str, int | None]]] = {
    "simulation": [*product(("I", "AR(1)"), (5000, 10000, 15000))],
    "real": [(name, None) for name in (*_GENE_SETS, *datasets.TEXT_SETS)],
    "certified": [("I", 5000), ("colon", None)],
}


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("part", choices=list(_PARTS))
    parser.add_argument("--repeats", type=int, default=10, help="data sets per simulation")
    parser.add_argument("--only", nargs="+", help="only these data sets, or simulations of these p")
    arguments = parser.parse_args(argv)
    part, only = arguments.part, arguments.only
    sets = [(data, p) for data, p in _PARTS[part] if not only or str(p or data) in only]
    if not sets or arguments.repeats < 1:
        parser.error("--only must match something, and --repeats must be positive")
    repeats = arguments.repeats if part == "simulation" else 1
    if arguments.quick:
        sets, repeats = [(sets[0][0], 200)], min(repeats, 2)
    tol = None if part != "certified" else 0.2 if arguments.quick else CERTIFIED_GAP
    cases = [
        Case(data, p, tau, repeat, tol)
        for repeat, (data, p), tau in product(range(repeats), sets, report.LEVELS)
    ]

    stem = arguments.out / f"paper-{part}{'-quick' * arguments.quick}"
    results = run_missing(cases, stem.with_suffix(".jsonl"))
    table = (report.loose_table if tol is None else report.certified_table)(results)
    minutes = sum(each["in all"] for each in results.values()) / 60
    reporting.publish(f"{table}\n\nIn all, {minutes:.0f} minutes.", stem.with_suffix(".md"))
    if tol is None:
        report.draw_rejection(results, stem.with_suffix(".png"))


if __name__ == "__main__":
    main()
