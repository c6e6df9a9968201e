"""Stored data finds a class in the module that used to define it."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxqr
from jaxqr.penalties import GroupLasso
from tests.problems import TALL, regression

pytestmark = pytest.mark.unoptimised


def _as_stored(value, now, then):
    stream = pickle.dumps(value, protocol=2)
    assert now in stream
    return pickle.loads(stream.replace(now, then))


def test_groups_given_by_name_open_from_their_old_module():
    penalty = GroupLasso(pd.Series({"b": 1, "a": 2}))
    opened = _as_stored(penalty, b"jaxqr.boundary.inputs.labels", b"jaxqr.inputs.labels")
    assert opened.for_columns(["a", "b"]).groups == (2, 1)


def test_a_formula_with_the_callers_variable_opens_from_its_old_module():
    (X, y), cutoff = regression(TALL), 0.5
    frame = pd.DataFrame({"x": X[:, 0], "y": y})
    table = jaxqr.inference.summary(frame, "y ~ I(x - cutoff)")
    opened = _as_stored(table, b"jaxqr.formula.scope", b"jaxqr.inference.scope")
    assert opened.predict({"x": cutoff})["estimate"][0] == table.inference.estimate[0]


def test_a_function_that_a_release_exported_still_runs():
    folder = Path(__file__).with_name("4a69683")
    saved = jax.export.deserialize(bytearray((folder / "solve.export").read_bytes()))
    fit = saved.call(np.arange(40.0))
    assert isinstance(fit, jaxqr.Solution)
    assert (fit.converged, fit.feature_names, fit.coef.shape) == (True, None, (5,))
