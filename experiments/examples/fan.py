"""A fan of quantiles of food spending against income, from one call."""

import numpy as np

from experiments import datasets, reporting
from experiments.measuring import import_jaxqr


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__, quick=False).parse_args(argv)
    jaxqr = import_jaxqr()
    income, spending, _ = datasets.load("engel")

    def hinges(x: np.ndarray) -> np.ndarray:
        return np.maximum(x - np.arange(0, 2001, 200), 0) / 1000

    # The slope is free, and each change of slope is penalised.
    levels = np.linspace(0.1, 0.9, 9)
    fits = jaxqr.solve(hinges(income), spending, levels, 0.4, penalty_factor=np.arange(11) > 0)
    grid = np.linspace(400, 2800, 100)
    fan = np.asarray(fits.predict(hinges(grid[:, None]), rearrange=True))

    below = np.mean(spending <= np.asarray(fits.predict(hinges(income))) + 1e-9, axis=1)
    print(reporting.table(["τ", "share on or below the fit"], zip(levels, below, strict=True)))
    figure, ax = reporting.new_figure(size=(6, 3.8))
    for low in range(4):
        ax.fill_between(grid, fan[low], fan[8 - low], color="C0", alpha=0.2, linewidth=0)
    ax.plot(grid, fan[4], color="C0")
    ax.plot(income, spending, ".", color="black", markersize=3)
    ax.set(xlabel="income", ylabel="food spending", xlim=(300, 2900), title="τ = 0.1, 0.2, …, 0.9")
    reporting.save(figure, arguments.out / "fan.png")


if __name__ == "__main__":
    main()
