"""Train the centres and widths of radial features through the solver, in one jitted step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments import reporting
from experiments.measuring import import_jaxqr

TAU = 0.9


def features(parameters: dict[str, Any], x: Any) -> jax.Array:
    return jnp.exp(-(((x[:, None] - parameters["centre"]) / jnp.exp(parameters["log width"])) ** 2))


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__).parse_args(argv)
    jaxqr = import_jaxqr()
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 2400)
    y = 3 * np.exp(-8 * (x - 1) ** 2) + np.sin(x) + 0.2 * rng.standard_t(3, x.size)
    train, validation, test = slice(200), slice(200, 400), slice(400, None)

    def loss(parameters: dict[str, Any], rows: slice) -> tuple[jax.Array, Any]:
        fit = jaxqr.solve(features(parameters, x[train]), y[train], TAU, 0.2, smoothing=0.1)
        residual = y[rows] - fit.predict(features(parameters, x[rows]))
        return jnp.mean(jnp.maximum(TAU * residual, (TAU - 1) * residual)), fit

    optimizer = optax.adam(0.03)

    @jax.jit
    def step(parameters: dict[str, Any], state: Any) -> tuple[Any, Any]:
        gradient, _ = jax.grad(loss, has_aux=True)(parameters, validation)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(parameters, updates), state

    trained = initial = {"centre": jnp.linspace(-3, 3, 6), "log width": jnp.zeros(6)}
    state = optimizer.init(initial)
    for _ in range(20 if arguments.quick else 200):
        trained, state = step(trained, state)

    figure, ax = reporting.new_figure(size=(6, 3.5))
    ax.plot(x[train], y[train], ".", color="0.6", markersize=3)
    grid = np.linspace(-3, 3, 300)
    for name, parameters in (("initial", initial), ("trained", trained)):
        value, fit = loss(parameters, test)
        print(f"Test loss with the {name} features: {value:.4f}")
        ax.plot(grid, fit.predict(features(parameters, grid)), label=f"{name} features")
    ax.set(xlabel="x", ylabel="y", title=f"τ = {TAU}")
    ax.legend(frameon=False)
    reporting.save(figure, arguments.out / "feature-map.png")


if __name__ == "__main__":
    main()
