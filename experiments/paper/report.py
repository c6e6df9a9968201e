"""The paper's table and figures, from measurements."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from experiments import reporting
from experiments.paper.loose_admm import MAX_ITER
from experiments.paper.runs import Case
from experiments.workloads import PAPER_GRID

Results = dict[Case, dict[str, Any]]
LEVELS = (0.25, 0.5, 0.75)
# Table 1 of the paper: the speed-up at each of LEVELS.
_PUBLISHED = {
    ("I", 5000): (3.22, 4.43, 4.38),
    ("I", 10000): (3.75, 5.49, 6.01),
    ("I", 15000): (4.04, 5.99, 6.83),
    ("AR(1)", 5000): (3.15, 4.33, 4.27),
    ("AR(1)", 10000): (3.66, 5.34, 5.72),
    ("AR(1)", 15000): (3.91, 5.83, 6.59),
}


def _repeats(results: Results) -> dict[tuple[Any, ...], list[dict[str, Any]]]:
    groups = defaultdict(list)
    for case, result in results.items():
        groups[case.data, case.p, case.tau].append(result)
    return groups


def _name(data: str, p: int | None) -> str:
    return f"{data}, {p}" if p else data


def loose_table(results: Results) -> str:
    """An excess is in percent of the optimum, without the rule and then with it."""
    rows = []
    for (data, p, tau), repeats in _repeats(results).items():
        seconds, excess, n_iter = (
            np.array([[each[rule][key] for each in repeats] for rule in ("none", "sphere")])
            for key in ("s", "excess", "n_iter")
        )
        ratios, published = seconds[0] / seconds[1], _PUBLISHED.get((data, p))
        rejection, exact = (np.mean([a[key] for a in repeats]) for key in ("rejection", "exact"))
        rows.append([
            _name(data, p), tau, f"{rejection:.2f}", *seconds.mean(axis=1), f"{ratios.mean():.1f}",
            f"{ratios.std(ddof=1):.1f}" if len(repeats) > 1 else None,
            published and published[LEVELS.index(tau)],
            "{:.2f} / {:.2f}".format(*100 * np.median(excess, axis=(1, 2)).clip(0)),
            "{:.0f} / {:.0f}".format(*100 * np.max(excess, axis=(1, 2)).clip(0)),
            np.count_nonzero(n_iter == MAX_ITER), exact,
        ])  # fmt: skip
    header = ["Data", "τ", "Rejection", "T_f", "T_s", "Speed-up", "sd", "Paper"]
    return reporting.table([*header, "Median excess", "Worst", "Cut off", "Exact"], rows)


def certified_table(results: Results) -> str:
    rows = []
    for case, result in results.items():
        seconds, n_iter = result["none"]["s"], result["none"]["n_iter"]
        ratios = (f"{seconds / result[rule]['s']:.1f}" for rule in ("sphere", "box"))
        share = f"{sum(n_iter[-5:]) / sum(n_iter):.0%}"
        rows.append([_name(case.data, case.p), case.tau, seconds, *ratios, share, result["exact"]])
    header = ["Data", "τ", "T_f", "Speed-up: sphere", "Box", "Iterations at the last five λ"]
    return reporting.table([*header, "Exact"], rows)


def draw_rejection(results: Results, file: Path) -> None:
    groups = _repeats(results)
    panels = list(dict.fromkeys(key[:2] for key in groups))
    columns = min(3, len(panels))
    figure, axes = reporting.new_figure(-(-len(panels) // 3), columns, sharey=True, squeeze=False)
    for (data, p, tau), repeats in groups.items():
        ax, ratios = axes.flat[panels.index((data, p))], [each["rejection"] for each in repeats]
        ax.plot(PAPER_GRID, np.mean(ratios, axis=0), f"C{LEVELS.index(tau)}", label=f"τ = {tau}")
        ax.set(title=_name(data, p), xlabel="λ / λ_max", ylim=(-0.03, 1.03))
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    figure.supylabel("discarded / truly zero")
    axes.flat[0].legend(frameon=False, fontsize="small")
    reporting.save(figure, file)
