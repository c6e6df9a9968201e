import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from tests.problems import TALL, regression

X, y = regression(TALL)
GOOD = {"X": X, "y": y, "tau": 0.5, "lam": 1.0}


def _with(array, value):
    spoiled = array.copy()
    spoiled.flat[3] = value
    return spoiled


BAD_DATA = [
    ("X", X[:, 0]),
    ("X", X[:, :0]),
    ("X", _with(X, np.nan)),
    ("X", sp.csr_array(_with(X, np.inf))),
    ("X", X * 1j),
    ("X", X.astype(str)),
    ("X", [[1, 2], [3]]),
    ("X", np.ma.masked_less(X, 0)),
    ("y", y[1:]),
    ("y", y[:, None]),
    ("y", _with(y, -np.inf)),
    ("y", None),
    *[("tau", tau) for tau in (0, 1, -0.1, 50, np.nan, [0.5, 1], [], [[0.5]], "median")],
    *[("lam", lam) for lam in (-1, np.nan, np.inf, [[1.0]], None)],
    *[("sample_weight", w) for w in (0 * y, -abs(y), abs(y[1:]), _with(abs(y), np.nan), 0, -2)],
    *[("penalty_factor", w) for w in (-np.ones(7), np.ones(6), np.full(7, np.nan))],
    ("fit_intercept", "yes"),
]
BAD_OPTIONS = [
    ("solver", "newton"),
    ("screening", None),
    *[("tol", tol) for tol in (0, -1, np.nan)],
    *[("max_iter", limit) for limit in (0, 2.5, True)],
    *[("smoothing", h) for h in (-1, [0.1])],
    ("init", np.zeros(6)),
    ("init", "cold"),
    ("lam", [1.0, 2.0]),
]


@pytest.mark.parametrize(("name", "value"), BAD_DATA + BAD_OPTIONS)
def test_solve_names_the_bad_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        jaxqr.solve(**GOOD | {name: value})


@pytest.mark.parametrize(("name", "value"), [*BAD_DATA, ("rule", "ball")])
def test_screen_names_the_bad_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        jaxqr.screen(**GOOD | {name: value})


@pytest.mark.parametrize("lams", [1.0, [], [1, -1], [[1.0]]])
def test_path_needs_a_vector_of_penalties(lams):
    with pytest.raises(ValueError, match=r"^lams "):
        jaxqr.path(X, y, 0.5, lams)


def test_pivoting_refuses_the_smoothed_loss():
    with pytest.raises(ValueError, match=r"^smoothing "):
        jaxqr.solve(**GOOD, solver="simplex", smoothing=0.1)


def _aligned(shape):
    """JAX reads an array in place only if it starts at a multiple of 64 bytes."""
    spare = np.zeros(np.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


def test_batches_predicted_through_one_buffer_get_their_own_rows():
    fit, buffer = jaxqr.solve(**GOOD), _aligned((200_000, X.shape[1]))
    predicted = []
    for value in range(10):
        buffer[:] = value
        predicted.append(fit.predict(buffer))
        assert predicted[-1].is_ready()
    for value, batch in enumerate(predicted):
        np.testing.assert_allclose(batch, value * np.sum(fit.coef) + fit.intercept)


@pytest.mark.unoptimised
def test_stepwise_does_not_read_the_callers_arrays_later():
    buffer = _aligned(X.shape)
    buffer[:] = X
    solver = jaxqr.stepwise(buffer, y, 0.5, 1.0)
    buffer[:] = np.nan
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(solver))


@pytest.mark.unoptimised
def test_stepwise_reads_a_mapped_file_in_place(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    held = jax.tree.leaves(jaxqr.stepwise(mapped, y, 0.5, 1.0))
    assert mapped.ctypes.data in [leaf.unsafe_buffer_pointer() for leaf in held]
