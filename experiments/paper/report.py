"""The paper's table and figures, from measurements."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from experiments import reporting
from experiments.paper.runs import Case
from experiments.workloads import PAPER_GRID

Results = dict[Case, dict[str, Any]]
LEVELS = (0.25, 0.5, 0.75)
# Table 1 of the paper: the speed-up at each of LEVELS.
_PUBLISHED = {
    ("Σ = I", 5000): (3.22, 4.43, 4.38),
    ("Σ = I", 10000): (3.75, 5.49, 6.01),
    ("Σ = I", 15000): (4.04, 5.99, 6.83),
    ("Σ = 0.5^|i-j|", 5000): (3.15, 4.33, 4.27),
    ("Σ = 0.5^|i-j|", 10000): (3.66, 5.34, 5.72),
    ("Σ = 0.5^|i-j|", 15000): (3.91, 5.83, 6.59),
}


def _repeats(results: Results, *, timed: bool) -> dict[tuple[Any, ...], list[Any]]:
    groups = defaultdict(list)
    for case, result in results.items():
        if (case.tol is not None) == timed:
            groups[case.data, case.p, case.tau].append(result | {"case": case})
    return groups


def write_table(results: Results, file: Path) -> None:
    timings, rows = _repeats(results, timed=True), []
    for (data, p, tau), repeats in _repeats(results, timed=False).items():
        rejection = float(np.mean([each["rejection"] for each in repeats]))
        published = _PUBLISHED[data, p][LEVELS.index(tau)] if (data, p) in _PUBLISHED else None
        name = data.replace("|", "\\|") + (f", p = {p}" if p else "")
        rows.append([name, tau, rejection, *_timing_cells(timings[data, p, tau]), published])
    header = ["data", "τ", "rejection", "λ timed", "runs", "T_f", "T_s", "speed-up", "sd"]
    reporting.publish(reporting.table([*header, "box", "default", "paper"], rows), file)


def _timing_cells(repeats: list[Any]) -> list[Any]:
    if not repeats or not all(each["converged"] for each in repeats):
        return ["did not converge" if repeats else "none", *[None] * 7]
    none, sphere, box, default = (
        np.array([each[key] for each in repeats]) for key in ("none", "sphere", "box", "default")
    )
    case, ratios = repeats[0]["case"], none / sphere
    part = f"{len(case.places)}, to {PAPER_GRID[case.depth - 1]:.2g}"
    spread = ratios.std(ddof=1) if len(ratios) > 1 else None
    others = (none / box).mean(), (none / default).mean()
    return [part, len(ratios), none.mean(), sphere.mean(), ratios.mean(), spread, *others]


def draw_rejection(results: Results, file: Path) -> None:
    curves, timings = _repeats(results, timed=False), _repeats(results, timed=True)
    panels = list(dict.fromkeys(key[:2] for key in curves))
    columns = min(3, len(panels))
    figure, axes = reporting.new_figure(-(-len(panels) // 3), columns, sharey=True, squeeze=False)
    for ax, (data, p) in zip(axes.flat, panels, strict=False):
        for colour, tau in zip(("C0", "C1", "C2"), LEVELS, strict=True):
            ratios = np.mean([each["rejection"] for each in curves[data, p, tau]], axis=0)
            ax.plot(PAPER_GRID, ratios, color=colour, label=f"sphere, τ = {tau}")
            if repeats := timings[data, p, tau]:
                ratios = np.mean([each["box rejection"] for each in repeats], axis=0)
                # At λ_max no solver runs, so the box rule is not consulted.
                shown = repeats[0]["case"].places > 0
                grid = PAPER_GRID[repeats[0]["case"].places]
                ax.plot(grid[shown], ratios[shown], ":", color=colour, label=f"box, τ = {tau}")
        ax.set(title=f"{data}, p = {p}" if p else data, xlabel="λ / λ_max", ylim=(-0.03, 1.03))
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    figure.supylabel("discarded / truly zero")
    axes.flat[0].legend(frameon=False, fontsize="small")
    reporting.save(figure, file)


def draw_speedups(results: Results, file: Path) -> None:
    timings = _repeats(results, timed=True)
    names = list(dict.fromkeys(key[0] for key in timings))
    figure, ax = reporting.new_figure(size=(10, 3.5))
    for shift, tau in enumerate(LEVELS, start=-1):
        ratios = [
            np.mean(
                [each["none"] / each["sphere"] for each in timings[name, None, tau]] or [np.nan]
            )
            for name in names
        ]
        ax.bar(np.arange(len(names)) + 0.27 * shift, ratios, 0.27, label=f"τ = {tau}")
    ax.axhline(1, color="black", linewidth=0.7)
    ax.set(xticks=range(len(names)), xticklabels=names, ylabel="speed-up from the sphere rule")
    ax.legend(frameon=False)
    reporting.save(figure, file)
