"""Record what a release promises: `python tests/released/record.py FOLDER`, with it installed."""

import inspect
import json
import pickle
import sys
import warnings
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxqr
from jaxqr import inference
from jaxqr.estimators import QuantileLasso, QuantileLassoCV, QuantileRegressor
from jaxqr.penalties import ElasticNet, GroupLasso

SUBMODULES = ("selection", "estimators", "plot", "inference", "joint", "penalties")
MODULES = ("jaxqr", *(f"jaxqr.{name}" for name in SUBMODULES))
FORMULA = "y ~ scale(a) + I(b**2) + region * flag + grade"


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _own_members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxqr")]
    return sorted({name for base in ours for name in vars(base) if name[0] != "_"})


def signatures():
    """Map each public name to its parameters, or to None if it is not a function."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            is_ours = inspect.isfunction(value) or (
                is_class and not issubclass(value, Warning | int)
            )
            found[path] = parameters(value) if is_ours else None
            for member in _own_members(value) if is_class else ():
                method = getattr(value, member)
                is_method = inspect.isfunction(method) and method.__module__.startswith("jaxqr")
                found[f"{path}.{member}"] = parameters(method) if is_method else None
    return found


def survey(X, y):
    """Return a frame with numbers, a missing value, text, an ordered factor and a flag."""
    rows = np.arange(len(y))
    columns = {"y": y, "a": np.where(rows == 3, np.nan, X[:, 0]), "b": X[:, 1], "flag": X[:, 2] > 0}
    columns["region"] = np.where(X[:, 3] > 0, "north", "south")
    columns["grade"] = pd.Categorical.from_codes(rows % 3, ["low", "middle", "high"], ordered=True)
    return pd.DataFrame(columns)


def stored_objects(X, y):
    levels, groups = [0.4, 0.6], GroupLasso(list("aabbc"), 0.3, weights={"a": 1, "b": 2, "c": 0.5})
    regression = inference.regress(X[:, :2], y, levels, method="ker")
    return {
        "solution": jaxqr.path(X, y, [0.3, 0.7], [4.0, 1.0]),
        "cross_validation": jaxqr.selection.cross_validate(X, y, 0.5, [9.0, 3.0, 1.0], folds=3),
        "tuned": jaxqr.tune(X[:20], y[:20], 0.5, 2.0, X[20:], y[20:], n_steps=3),
        "lasso": QuantileLasso(quantile=[0.3, 0.7], alpha=0.05, warm_start=True).fit(X, y),
        "lasso_cv": QuantileLassoCV(alphas=8, cv=3, penalty="scad").fit(X, y),
        "regressor": QuantileRegressor(quantile=0.4, alpha=0.05).fit(X, y),
        "ordered_net": QuantileLasso(
            quantile=levels, alpha=0.05, penalty=ElasticNet(0.5), non_crossing=True
        ).fit(X, y),
        "non_crossing": jaxqr.joint.non_crossing(X, y, levels, 1.0),
        "composite": jaxqr.joint.composite(X, y, levels, 2.0),
        "elastic_net": ElasticNet(0.5),
        "named_groups": GroupLasso({"b": 1, "a": 2}),
        "group_lasso": groups,
        "inference": regression,
        "resampled": inference.regress(X[:, :2], y, levels, method="bootstrap", n_draws=20),
        "debiased": inference.debiased(X, y, 0.5, columns=[0]),
        "slope_test": regression.equal_slopes(),
        "summary": inference.summary(X[:, :2], y, levels, method="ker"),
        "formula": _from_a_formula(X, y, levels),
    }


def _from_a_formula(X, y, levels):
    # So few rows leave some coefficients in doubt, and those marks must be kept too.
    with warnings.catch_warnings(action="ignore", category=inference.InferenceWarning):
        return inference.summary(survey(X, y), FORMULA, levels, method="ker")


def predictions(name, stored, X, y):
    """A table predicts a frame. Its estimates and their intervals are kept."""
    if not isinstance(stored, inference.Summary):
        return contents(stored.predict(X))
    frame = stored.predict(survey(X, y) if name == "formula" else X[:, :2])
    return contents(frame[["estimate", "standard_error", "lower", "upper"]].to_numpy())


def contents(stored):
    """Return an object's fields, with its arrays as lists."""
    if type(stored).__module__.startswith("jaxqr"):
        return contents(stored._asdict() if isinstance(stored, tuple) else vars(stored))
    if isinstance(stored, dict):
        return {name: contents(value) for name, value in stored.items()}
    if isinstance(stored, tuple):
        return list(map(contents, stored))
    return np.asarray(stored).tolist()


def main(folder):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 5)).round(2)
    y = (2 * X[:, 0] - X[:, 1] + rng.standard_t(3, 40)).round(2)
    objects = stored_objects(X, y)
    expected = {
        "X": X.tolist(),
        "y": y.tolist(),
        "contents": {name: contents(stored) for name, stored in objects.items()},
        "best_lam": float(objects["cross_validation"].best_lam()),
        "predictions": {
            name: predictions(name, stored, X, y)
            for name, stored in objects.items()
            if hasattr(stored, "predict")
        },
        "table": str(objects["summary"]),
        "formula_table": str(objects["formula"]),
        "wald_test": contents(objects["formula"].wald_test("grade").p_value),
        "intervals": contents(objects["inference"].interval()),
        "objectives": {
            name: float(jaxqr.solve(X, y, 0.5, 2.0, penalty=objects[name]).objective)
            for name in ("elastic_net", "group_lasso")
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, stored in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    saved = jax.export.export(jax.jit(lambda y: jaxqr.solve(X, y, 0.5, 2.0)), platforms=["cpu"])(y)
    (folder / "solve.export").write_bytes(saved.serialize())
    (folder / "expected.json").write_text(json.dumps(expected))
    (folder / "signatures.json").write_text(json.dumps(signatures()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
