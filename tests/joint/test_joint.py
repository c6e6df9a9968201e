"""Non-crossing and composite fits, against cvxpy with Clarabel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from experiments.checks import conic
from experiments.checks.stress.problems import Shape, draw
from jaxqr.estimators import QuantileLasso, QuantileLassoCV
from jaxqr.joint import composite, non_crossing
from jaxqr.penalties import ElasticNet, GroupLasso
from tests.differences import assert_derivatives
from tests.oracle import assert_solves
from tests.problems import TALL, WIDE, awkward, pick, regression

pytestmark = pytest.mark.unoptimised

slow = pytest.mark.stress
TAUS = np.array([0.55, 0.4, 0.47])
BOTH = [non_crossing, composite]


def _assert_optimal(joint, X, y, taus, lam, fits, rtol=1e-6, at=None, **options):
    rows = X[options.get("sample_weight", np.ones(len(y))) > 0] if at is None else at
    options |= {"shared": True} if joint is composite else {"ordered_at": rows}
    program, fits = conic.program(X, y, taus, lam, **options), pick(fits, ...)
    assert_solves(program, fits, rtol)
    np.testing.assert_allclose(fits.tau, taus, rtol=1e-6)
    if joint is composite:
        assert (fits.coef == fits.coef[0]).all()
    else:
        assert program.crossing(fits.coef, fits.intercept) <= 0
        assert (np.diff(np.asarray(fits.predict(rows))[np.argsort(taus)], axis=0) >= 0).all()


@pytest.mark.parametrize("joint", BOTH)
@pytest.mark.parametrize("shape", [TALL, pytest.param(WIDE, marks=slow)])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_awkward_problems_match_the_conic_solver(joint, shape, seed):
    X, y, tau, share, options = awkward(shape, seed)
    taus = np.append(TAUS[:2], tau)
    fits = joint(X, y, taus, 10 * share, **options)
    _assert_optimal(joint, X, y, taus, 10 * share, fits, **options)


@pytest.mark.parametrize("joint", BOTH)
def test_a_constant_column_gets_no_coefficient(joint):
    X, y, tau, _, options = awkward(TALL, 6180)
    assert np.ptp(X[:, 0]) == 0
    fits = joint(X, y, np.append(TAUS[:2], tau), 0.0, **options)
    assert fits.converged.all()
    assert not np.any(fits.coef[:, 0])


def test_the_order_mends_fits_that_cross_and_keeps_exact_zeros():
    X, y = regression(TALL)
    options = {"penalty_factor": np.ones(TALL[1]), "sample_weight": np.ones(TALL[0])}
    apart, lams = conic.program(X, y, TAUS, [2.0, 3.0, 5.0]), np.array([2.0, 3.0, 5.0])
    assert apart._replace(ordered_at=X).crossing(*apart.solve()[:2]) > 0.1
    fits = non_crossing(X, y, TAUS, lams, **options)
    _assert_optimal(non_crossing, X, y, TAUS, lams, fits)
    np.testing.assert_array_equal(fits.lam, lams)
    assert np.all((fits.coef == 0) | (np.abs(fits.coef) > 1e-6))
    assert np.any(fits.coef == 0)


@slow
@pytest.mark.parametrize("joint", BOTH)
@pytest.mark.parametrize(
    "way", ["sparse", "float32", "narrowed", "admm", "net", "groups", "many rows", "one level"]
)
def test_other_ways_to_fit(joint, way):
    X, y = regression((1500, 7) if way == "many rows" else TALL)
    X, taus = X * (np.abs(X) > 0.5), TAUS[: 1 if way == "one level" else None]
    options = {
        "net": {"penalty": ElasticNet(0.5), "sign": [1, 1, 0, -1, 0, 0, 1]},
        "groups": {"penalty": GroupLasso(list("abacbcc"), 0.2, weights={"a": 0})},
    }.get(way, {})
    given = {"sparse": (sp.csr_array(X), y), "float32": (np.float32(X), np.float32(y))}
    how = {"solver": "admm"} if way == "admm" else {}
    with jax.enable_x64(way != "narrowed"):
        fits = pick(joint(*given.get(way, (X, y)), taus, 2.0, **options, **how), ...)
    rtol = 1e-4 if way in ("float32", "narrowed") else 1e-6
    _assert_optimal(joint, X, y, taus, 2.0, fits, rtol, **options)


@slow
@pytest.mark.parametrize("n", [60, 1500])
def test_the_order_can_be_kept_far_from_the_data(n):
    (X, y), at = regression((n, 7)), 30 * regression((10, 7), 1)[0]
    _assert_optimal(non_crossing, X, y, TAUS, 1.0, non_crossing(X, y, TAUS, 1.0, at=at), at=at)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_a_solver_takes_over_when_collinear_columns_break_the_interior_point(dtype):
    case = draw(Shape(600, 40, is_sparse=True), 13, dtype)
    X, y, weights = (each.astype(dtype) for each in (case.X, case.y, case.weights))
    assert np.linalg.matrix_rank(X - X.mean(axis=0)) < X.shape[1]
    fits = non_crossing(X, y, TAUS, 0.0, sample_weight=weights)
    rtol = 1e-6 if dtype == np.float64 else 1e-4
    _assert_optimal(non_crossing, X, y, TAUS, 0.0, fits, rtol, sample_weight=weights)


@slow
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_an_elastic_net_on_many_rows_takes_few_steps(l1_ratio):
    (X, y), options = regression((1500, 7)), {"penalty": ElasticNet(l1_ratio), "sign": 1}
    fits = non_crossing(X, y, TAUS, 30.0, max_iter=100, **options)
    _assert_optimal(non_crossing, X, y, TAUS, 30.0, fits, **options)
    assert not fits.coef[:, 1].any()


@slow
def test_a_fit_that_is_cut_short_warns_and_still_keeps_the_order():
    X, y = regression(TALL)
    with pytest.warns(jaxqr.ConvergenceWarning):
        fits = non_crossing(X, y, TAUS, 0.5, solver="admm", max_iter=20)
    program = conic.program(X, y, TAUS, 0.5, ordered_at=X)
    assert program.crossing(fits.coef, fits.intercept) <= 0
    assert 1 - program.optimum() / program.objective(fits.coef, fits.intercept) <= fits.gap[0]


@slow
@pytest.mark.parametrize(
    ("joint", "n"), [(non_crossing, 60), (non_crossing, 1500), (composite, 60)]
)
def test_bad_members_of_a_batch_get_a_status_and_harm_no_other(joint, n):
    X, y = regression((n, 7))
    ys, taus, lams = np.tile(y, (5, 1)), np.tile(TAUS, (5, 1)), np.array([1, 1, -1, 1, 4.0])
    ys[0, 3], taus[1, 2] = np.nan, 1.0
    fits = jax.jit(jax.vmap(joint, (None, 0, 0, 0)))(X, ys, taus, lams)
    assert (fits.status[:3] == jaxqr.Status.INVALID_INPUT).all()
    for member in (3, 4):
        _assert_optimal(joint, X, y, TAUS, lams[member], pick(fits, member))


@slow
@pytest.mark.parametrize(
    ("joint", "shape", "penalty"),
    [
        (non_crossing, (14, 20), None),
        (non_crossing, (700, 4), None),
        (non_crossing, (14, 20), ElasticNet(0.5)),
        (composite, (14, 20), None),
        (composite, (14, 20), GroupLasso(np.arange(20) % 7, 0.3)),
    ],
)
def test_derivatives_match_finite_differences(joint, shape, penalty):
    rng, (X, y) = np.random.default_rng(0), regression(shape)
    arguments = {"X": X + 1, "y": y, "taus": np.array([0.61, 0.37, 0.5]), "lam": np.array(1.3)}
    arguments["sample_weight"] = 0.5 + rng.random(shape[0])
    arguments["penalty_factor"] = 0.5 + rng.random(shape[1])

    def outputs(arguments):
        fits = joint(**arguments, penalty=penalty, tol=1e-13 if penalty else None)
        return jnp.concatenate([fits.objective, fits.intercept, fits.coef.ravel()])

    assert_derivatives(outputs, arguments, step=1e-6 if penalty is None else 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"taus": 0.5}, "taus"),
        ({"taus": [0.5, 1.0]}, "taus"),
        ({"taus": []}, "taus"),
        ({"lam": [1.0, 2.0]}, "lam has 2 values, but taus has 3"),
        ({"at": np.ones((4, 3))}, "at has 3 columns, but X has 7"),
        ({"at": np.full((4, 7), np.nan)}, "at "),
        ({"solver": "simplex", "penalty": ElasticNet(0.5)}, "admm"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        non_crossing(*regression(TALL), **{"taus": TAUS, "lam": 1.0} | arguments)


@slow
@pytest.mark.parametrize("standardize", [False, True])
def test_estimators_keep_the_order(standardize):
    X, y = regression(TALL)
    X = X * np.geomspace(0.2, 5, TALL[1])
    units = X.std(axis=0) if standardize else 1
    for model in (QuantileLasso(alpha=0.02), QuantileLassoCV(cv=3)):
        model.set_params(quantile=TAUS, non_crossing=True, standardize=standardize).fit(X, y)
        program = conic.program(X, y, TAUS, model.alpha_ * len(y), units=units, ordered_at=X)
        reached = program.objective(model.coef_, model.intercept_)
        assert reached == pytest.approx(program.optimum(), rel=1e-6)
        assert (np.diff(model.predict(X)[:, np.argsort(TAUS)]) >= 0).all()
