"""The benchmark as one picture."""

from typing import Any

from experiments import reporting, workloads

# Label: method, measure, marker, colour, whether the marker is filled.
_SERIES = {
    "jaxqr": ("jaxqr", "seconds", "o", "C0", True),
    "jaxqr, stored": ("jaxqr", "stored seconds", "o", "C0", False),
    "jaxqr, first call": ("jaxqr", "first", "d", "C0", False),
    "warm HiGHS": ("warm HiGHS", "seconds", "s", "C1", True),
    "HiGHS": ("HiGHS", "seconds", "s", "C1", False),
    "HiGHS, interior point": ("HiGHS, interior point", "seconds", "D", "C1", True),
    "cvxpy": ("cvxpy", "seconds", "X", "C7", True),
    "ReHLine": ("ReHLine", "seconds", "*", "C9", True),
    "scikit-learn": ("scikit-learn", "seconds", "D", "C2", True),
    "quantreg": ("quantreg", "seconds", "P", "C3", True),
    "conquer (approximate)": ("conquer", "seconds", "^", "C4", True),
    "hdqr (approximate)": ("hdqr", "seconds", "<", "C6", True),
    "hqreg (approximate)": ("hqreg", "seconds", ">", "C8", True),
    "hqreg_raw (approximate)": ("hqreg_raw", "seconds", ">", "C8", False),
    "MPAX": ("MPAX", "seconds", "h", "C2", False),
    "pyfixest (approximate)": ("pyfixest", "seconds", "p", "C5", False),
    "skglm": ("skglm", "seconds", "v", "C5", True),
}


def draw_chart(results: dict[str, Any]) -> Any:
    names = [name for name in workloads.NAMES if name in results]
    figure, ax = reporting.new_figure(size=(9, 1.4 + 0.33 * len(names)))
    for label, (method, measure, marker, colour, is_filled) in _SERIES.items():
        times = [results[name].get(method, {}).get(measure, float("nan")) for name in names]
        if any(time > 0 for time in times):
            # Rings go on top, where they cannot hide another marker or be hidden by one.
            ring = {} if is_filled else {"markerfacecolor": "none", "markersize": 10, "zorder": 3}
            ax.plot(times, names, marker, color=colour, label=label, **ring)
    ax.set(xscale="log", xlabel="seconds on one core (lower is better)")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
