"""Default intervals cover beside a dummy for each person."""

import jax
import numpy as np
import pytest

from experiments.checks.coverage.designs import TAUS, panel
from jaxqr.inference import regress, summary

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning")


@pytest.mark.parametrize(
    "shape", [(60, 4), *(pytest.param(s, marks=pytest.mark.stress) for s in [(60, 8), (30, 16)])]
)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_default_interval_covers(shape, is_clustered):
    covers = []
    for seed in range(100):
        X, y, truth, people, _ = panel(np.random.default_rng(seed), "normal", *shape)
        result = regress(X, y, TAUS, clusters=people if is_clustered else None)
        lower, upper = (np.asarray(end)[:, 1] for end in result.interval())
        covers.append((lower <= truth) & (truth <= upper))
    assert (np.mean(covers, axis=0) >= 0.9).all(), np.mean(covers, axis=0)
    assert not result.in_doubt[1, 1]


@pytest.mark.unoptimised
def test_a_named_method_stays_and_jit_agrees():
    X, y, *_ = panel(np.random.default_rng(0), "normal", 10, 6)
    auto, nid = summary(X, y, 0.4), summary(X, y, 0.4, method="nid")
    assert [each.title.splitlines()[1][:3] for each in (auto, nid)] == ["ker", "nid"]
    traced = jax.jit(regress)(X, y, 0.4).standard_error
    np.testing.assert_allclose(traced[1], auto.inference.standard_error[1])
    assert traced[1] != pytest.approx(nid.inference.standard_error[1], rel=0.05)
