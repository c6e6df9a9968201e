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


def _curves(results: Results) -> dict[tuple[Any, ...], list[Any]]:
    """Return each setting's repeats of the rejection ratios."""
    groups = defaultdict(list)
    for case, result in results.items():
        if case.tol is None:
            groups[case[:3]].append(result["rejection"])
    return groups


def _timings(results: Results, setting: tuple[Any, ...]) -> list[list[Any]]:
    """Return a setting's repeats for each way in which it was timed, the deepest grid last."""
    groups = defaultdict(list)
    for case, result in results.items():
        if case.tol is not None and case[:3] == setting:
            groups[case.depth, -case.stride, case.tol].append(result | {"case": case})
    return [groups[key] for key in sorted(groups)]


def write_table(results: Results, file: Path) -> None:
    rows = []
    for (data, p, tau), curves in _curves(results).items():
        published = _PUBLISHED[data, p][LEVELS.index(tau)] if (data, p) in _PUBLISHED else None
        name = data.replace("^|i-j|", "^∣i−j∣") + (f", p = {p}" if p else "")
        for repeats in _timings(results, (data, p, tau)):
            rows.append([name, tau, float(np.mean(curves)), *_timing_cells(repeats), published])
    header = ["data", "τ", "rejection", "λ timed", "tol", "runs", "T_f", "T_s", "speed-up", "sd"]
    reporting.publish(reporting.table([*header, "box", "default", "paper"], rows), file)


def _timing_cells(repeats: list[Any]) -> list[Any]:
    if not all(each["converged"] for each in repeats):
        return ["did not converge", *[None] * 8]
    none, sphere, box, default = (
        np.array([each[key] for each in repeats]) for key in ("none", "sphere", "box", "default")
    )
    case, ratios = repeats[0]["case"], none / sphere
    part = f"{len(case.places)}, to {PAPER_GRID[case.depth - 1]:.2g}"
    spread = ratios.std(ddof=1) if len(ratios) > 1 else None
    others = (none / box).mean(), (none / default).mean()
    return [part, case.tol, len(ratios), none.mean(), sphere.mean(), ratios.mean(), spread, *others]


def draw_rejection(results: Results, file: Path) -> None:
    curves = _curves(results)
    panels = list(dict.fromkeys(key[:2] for key in curves))
    columns = min(3, len(panels))
    figure, axes = reporting.new_figure(-(-len(panels) // 3), columns, sharey=True, squeeze=False)
    for ax, (data, p) in zip(axes.flat, panels, strict=False):
        for colour, tau in zip(("C0", "C1", "C2"), LEVELS, strict=True):
            if (data, p, tau) in curves:
                ratios = np.mean(curves[data, p, tau], axis=0)
                ax.plot(PAPER_GRID, ratios, color=colour, label=f"sphere, τ = {tau}")
            for repeats in _timings(results, (data, p, tau))[:1]:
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
    sizes = {case.data: case.p for case in results}
    names = list(sizes)
    figure, ax = reporting.new_figure(size=(10, 3.5))
    for shift, tau in enumerate(LEVELS, start=-1):
        deepest = (_timings(results, (name, sizes[name], tau))[-1:] for name in names)
        ratios = [runs[0][0]["none"] / runs[0][0]["sphere"] if runs else np.nan for runs in deepest]
        ax.bar(np.arange(len(names)) + 0.27 * shift, ratios, 0.27, label=f"τ = {tau}")
    ax.axhline(1, color="black", linewidth=0.7)
    ax.set(xticks=range(len(names)), xticklabels=names, ylabel="speed-up from the sphere rule")
    ax.legend(frameon=False)
    reporting.save(figure, file)
