"""The share of the columns that each safe rule discards along a path."""

import numpy as np

from experiments import reporting, workloads
from experiments.calls import jaxqr_call
from experiments.measuring import import_jaxqr, timed

_TITLES = {
    "paper": "the paper's simulation, raw",
    "wide": "wide, standardised",
    "riboflavin": "riboflavin, standardised",
}
_DEEP = 0.15


def measure(work: workloads.Workload) -> dict[str, tuple[np.ndarray, float]]:
    """Return each rule's shares and its seconds. The gap rule starts from ADMM's default fits."""
    jaxqr, results = import_jaxqr(), {}
    needed = np.asarray(jaxqr_call(work)().coef) != 0
    rules = {"sphere (the paper's)": {}, "box": {"rule": "box"}}
    for dtype in (np.float64, np.float32):
        fits = jaxqr_call(work, solver="admm", dtype=dtype)()
        rules[f"gap, from a {np.dtype(dtype)} fit"] = {"rule": "gap", "init": fits}
    for label, rule in rules.items():
        options = rule | {"fit_intercept": work.fit_intercept}
        for _ in range(2):
            seconds, keep = timed(jaxqr.screen, work.X, work.y, work.tau, work.lams, **options)
        if np.any(needed & ~keep):
            raise SystemExit(f"The rule {label} discarded a column that the exact fit uses.")
        results[label] = 1 - np.mean(np.asarray(keep), axis=1), seconds
    return results


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__).parse_args(argv)
    names, rows = ["wide"] if arguments.quick else list(_TITLES), []
    figure, axes = reporting.new_figure(1, len(names), sharey=True, squeeze=False, size=(10, 3.6))
    for name, ax in zip(names, axes[0], strict=True):
        work = workloads.named(name, quick=arguments.quick)
        depths = np.geomspace(0.99, 0.05, 40)
        work = work._replace(lams=depths * work.lams[0])
        for label, (shares, seconds) in measure(work).items():
            ax.plot(depths, shares, label=label if name == names[0] else None)
            high = shares[depths >= _DEEP]
            rows.append([name, label, high.min(), np.median(high), shares.min(), seconds / 40])
        ax.set(title=_TITLES[name], xscale="log", xlabel="λ / λ_max", xlim=(1, 0.05))
        ax.set_xticks([1, 0.5, _DEEP, 0.05], ["1", "0.5", str(_DEEP), "0.05"])
    axes[0, 0].set_ylabel("share of the columns discarded")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    header = ["data", "rule", f"least, to {_DEEP}", f"median, to {_DEEP}", "least", "s per λ"]
    reporting.publish(reporting.table(header, rows), arguments.out / "rejection.md")
    reporting.save(figure, arguments.out / "rejection.png")


if __name__ == "__main__":
    main()
