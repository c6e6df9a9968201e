"""What gradients, batches, cores, cross-validation and the compilation cache cost, as ratios."""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from experiments import datasets, reporting, workloads
from experiments.calls import jaxqr_call
from experiments.measuring import fresh_process, import_jaxqr, medians_in_turn, timed

Row = tuple[str, float, str, float]
_REPEATS = 9


def gradients() -> list[Row]:
    import jax

    jaxqr, work = import_jaxqr(), workloads.named("wide")
    arguments, rows = jax.device_put(work[:4]), []
    fits: dict[str, Callable[..., Any]] = {
        "path": jaxqr.path,
        "solve": lambda X, y, tau, lams: jaxqr.solve(X, y, tau, lams[50]),
    }
    for name, fit in fits.items():

        def loss(X: Any, y: Any, *rest: Any, fit: Callable[..., Any] = fit) -> Any:
            result = fit(X, y, *rest)
            return result.objective.sum() + (result.coef**2).sum() + result.intercept.sum()

        pair = jax.jit(jax.grad(loss, (0, 1, 2, 3))), jax.jit(fit)
        ours, base = medians_in_turn([partial(each, *arguments) for each in pair], _REPEATS)
        rows.append((f"gradient of `{name}` in X, y, τ and λ", ours, "the fit", base))
    return rows


def levels() -> list[Row]:
    import jax

    jaxqr, (X, y, _, lams, *_) = import_jaxqr(), workloads.named("wide")
    taus = np.linspace(0.1, 0.9, 9)
    fit = partial(jaxqr.path, X, y, lams=lams)
    routes: list[Callable[[], Any]] = [
        lambda: [fit(tau) for tau in taus],
        partial(fit, taus),
        partial(jax.vmap(fit), taus),
    ]
    loop, array, mapped = medians_in_turn(routes, _REPEATS)
    return [
        ("nine τ as an array", array, "a loop", loop),
        ("`vmap` over nine τ", mapped, "a loop", loop),
    ]


@cache
def _call(name: str) -> Callable[[], Any]:
    work = workloads.named(name)
    resample = partial(import_jaxqr().inference.regress, *work[:3], method="bootstrap")
    return resample if name == "bootstrap" else jaxqr_call(work)


def _seconds(name: str) -> float:
    return timed(_call(name))[0]


def cores() -> list[Row]:
    rows = []
    with fresh_process(one_core=True) as pinned, fresh_process(one_core=False) as free:
        for name in ("process", "bootstrap", "levels", "folds"):
            turns = [
                [process.submit(_seconds, name).result() for process in (pinned, free)]
                for _ in range(_REPEATS + 1)
            ]
            one, every = np.median(turns[1:], axis=0).tolist()
            label = '`regress(method="bootstrap")`' if name == "bootstrap" else f"*{name}*"
            rows.append((f"{label}, all cores", every, "one core", one))
    return rows


def cross_validation() -> list[Row]:
    from sklearn.linear_model import QuantileRegressor
    from sklearn.model_selection import GridSearchCV, KFold

    from jaxqr.estimators import QuantileLassoCV

    X, y, _ = datasets.load("riboflavin")
    X, taus, folds = (
        workloads.standardised(X),
        (0.25, 0.5, 0.75),
        KFold(5, shuffle=True, random_state=0),
    )
    ours, model = timed(QuantileLassoCV(quantile=taus, cv=folds).fit, X, y)
    # Every 25th penalty, so 60 of the 1500 fits.
    searches = [
        GridSearchCV(
            QuantileRegressor(quantile=tau), {"alpha": alphas[12::25]}, cv=folds, refit=False
        )
        for tau, alphas in zip(taus, model.alphas_, strict=True)
    ]
    theirs = 25 * sum(timed(search.fit, X, y)[0] for search in searches)
    return [("`QuantileLassoCV`, first call", ours, "`GridSearchCV`", theirs)]


def first_call(folder: str | None = None, *, jitted: bool = False) -> float:
    import jax

    jaxqr, work = import_jaxqr(), workloads.named("wide")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return timed(jax.jit(jaxqr.path) if jitted else jaxqr.path, *work[:4])[0]


def _alone(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with fresh_process(one_core=True) as process:
        return process.submit(function, *arguments, **options).result()


def compilation() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        jitted, cached = (_alone(first_call, folder, jitted=True) for _ in range(2))
    return [
        ("first call under `jit`", jitted, "a direct first call", _alone(first_call)),
        ("the same with JAX's cache", cached, "without it", jitted),
    ]


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__, quick=False).parse_args(argv)
    rows = [*_alone(gradients), *_alone(levels)]
    rows += [*cores(), *compilation(), *_alone(cross_validation)]
    text = reporting.table(
        ["what", "s", "against", "s", "ratio"], [[*row, row[1] / row[3]] for row in rows]
    )
    reporting.publish(text, arguments.out / "overheads.md")


if __name__ == "__main__":
    main()
