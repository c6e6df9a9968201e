import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqr
from tests.oracle import assert_optimal
from tests.problems import TALL, pick, regression

pytestmark = pytest.mark.devices
SHAPE, LAMS = (20, 4000), np.array([4.0, 1.0])


def _mesh(kind=AxisType.Explicit):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(AxisType.Explicit, "auto"), pytest.param(AxisType.Auto, "admm", marks=pytest.mark.stress)],
)
def test_sharded_columns_stay_sharded(kind, solver):
    X, y = regression(SHAPE)
    sharded = jax.device_put(X, NamedSharding(_mesh(kind), P(None, "devices")))
    fit = jax.jit(lambda X: jaxqr.path(X, y, 0.4, LAMS, solver=solver)).lower(sharded).compile()
    fits = fit(sharded)
    for index, lam in enumerate(LAMS):
        assert_optimal(X, y, 0.4, lam, pick(fits, index), rtol=1e-8 if solver == "auto" else 2e-6)
    # No device ever holds an array with both a row's and a column's worth of entries.
    shapes = re.findall(r"f64\[([\d,]+)\]", fit.as_text())
    assert max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) == X.size / 4
    assert fits.coef.addressable_shards[0].data.shape == (2, 1000)
    np.testing.assert_allclose(
        fits.predict(sharded), pick(fits, slice(None)).predict(X), atol=1e-12
    )
    if solver == "auto":
        np.testing.assert_allclose(fits.coef, jaxqr.path(X, y, 0.4, LAMS).coef, atol=1e-10)
        assert jaxqr.lambda_max(sharded, y, 0.4) == pytest.approx(
            float(jaxqr.lambda_max(X, y, 0.4))
        )
        np.testing.assert_array_equal(
            jaxqr.screen(sharded, y, 0.4, 9.0), jaxqr.screen(X, y, 0.4, 9.0)
        )


@pytest.mark.stress
def test_sharded_levels_are_fitted_where_they_lie():
    X, y = regression(TALL)
    levels = np.linspace(0.1, 0.9, 8)
    fits = jaxqr.solve(X, y, jax.device_put(levels, NamedSharding(_mesh(), P("devices"))), 1.0)
    assert fits.coef.addressable_shards[0].data.shape == (2, 7)
    for index, tau in enumerate(levels):
        assert_optimal(X, y, tau, 1.0, pick(fits, index))


@pytest.mark.stress
def test_folds_under_shard_map():
    X, y = regression(TALL)
    folds = (np.arange(60) % 4 != np.arange(4)[:, None]) * 1.0
    sharded = jax.device_put(folds, NamedSharding(_mesh(), P("devices")))
    fit_folds = jax.vmap(lambda weights: jaxqr.solve(X, y, 0.5, 1.0, sample_weight=weights))
    specs = {"mesh": _mesh(), "in_specs": P("devices"), "out_specs": P("devices")}
    fits = jax.jit(jax.shard_map(fit_folds, check_vma=False, **specs))(sharded)
    for index, weights in enumerate(folds):
        assert_optimal(X, y, 0.5, 1.0, pick(fits, index), sample_weight=weights)
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(jax.shard_map(fit_folds, **specs))(sharded)


@pytest.mark.stress
def test_two_processes():
    isolated = ["unshare", "--net", "--map-root-user"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "true"], capture_output=True).returncode
    ):
        pytest.skip("no network namespace can be made here")
    command = [*isolated, sys.executable, "-m", "tests.two_processes"]
    result = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=400
    )
    assert result.stdout.count("matches HiGHS") == 2, result.stderr
