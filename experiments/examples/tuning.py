"""Tune the penalty with optax, beside a grid search, and compare them on held-out rows."""

from typing import Any

import numpy as np

from experiments import reporting, workloads
from experiments.measuring import import_jaxqr

TAU, SMOOTHING = 0.5, 0.5


def mean_loss(fit: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    residual = y - np.asarray(fit.predict(X))
    return np.maximum(TAU * residual, (TAU - 1) * residual).mean(axis=-1)


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__).parse_args(argv)
    jaxqr = import_jaxqr()
    n_seeds, p, n_steps = (1, 20, 5) if arguments.quick else (10, 200, 60)
    figure, ax = reporting.new_figure(size=(6, 3.5))
    losses: dict[str, list[tuple[float, float]]] = {}
    for seed in range(n_seeds):
        X, y = workloads.simulation(5200, p, correlated=True, shifted=False, seed=seed)
        train, validation, test = zip(np.split(X, [100, 200]), np.split(y, [100, 200]), strict=True)

        fits = jaxqr.path(*train, TAU)
        on_grid = mean_loss(fits, *validation)
        best = on_grid.argmin()
        losses.setdefault("grid of 100 λ", []).append((on_grid[best], mean_loss(fits, *test)[best]))

        for name, per_feature in (("optax, one λ", False), ("optax, a factor per feature", True)):
            tuned = jaxqr.tune(
                *train, TAU, fits.lam[0] / 2, *validation,
                per_feature=per_feature, smoothing=SMOOTHING, n_steps=n_steps,
            )  # fmt: skip
            pair = float(mean_loss(tuned.fit, *validation)), float(mean_loss(tuned.fit, *test))
            losses.setdefault(name, []).append(pair)
            if seed == 0:
                ax.plot(tuned.losses, label=name)
        if seed == 0:
            ax.axhline(on_grid[best], color="black", linestyle=":", label="best of the grid")

    on_grid = np.array(losses["grid of 100 λ"])[:, 1]
    rows = [
        [name, *np.mean(pairs, axis=0), f"{np.sum(np.array(pairs)[:, 1] < on_grid)} of {n_seeds}"]
        for name, pairs in losses.items()
    ]
    print(reporting.table(["method", "validation loss", "test loss", "beats the grid"], rows))
    ax.set(xlabel="step", ylabel="validation pinball loss")
    ax.legend(frameon=False)
    reporting.save(figure, arguments.out / "tuning.png")


if __name__ == "__main__":
    main()
