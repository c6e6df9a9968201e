"""An infinite penalty factor leaves its column out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from experiments.checks import conic
from jaxqr.estimators import QuantileLasso, QuantileLassoCV
from jaxqr.penalties import ElasticNet, GroupLasso
from tests.oracle import assert_optimal, assert_solves
from tests.problems import TALL, WIDE, awkward, pick, regression

pytestmark = pytest.mark.unoptimised

slow = pytest.mark.stress


def some_left_out(p, seed=0):
    """The first column matters most, and is always among them."""
    is_in = np.random.default_rng(seed).random(p) < 0.7
    is_in[:2] = False, True
    return is_in, np.where(is_in, 1.0, np.inf)


def without(fit, is_in):
    assert not np.asarray(fit.coef)[..., ~is_in].any()
    return jaxqr.Solution(**vars(fit) | {"coef": np.asarray(fit.coef)[..., is_in]})


@pytest.mark.parametrize(
    ("shape", "solver", "rtol"),
    [
        pytest.param(WIDE, "auto", 1e-8, marks=slow),
        (TALL, "auto", 1e-8),
        pytest.param(WIDE, "admm", 2e-6, marks=slow),
        pytest.param(TALL, "admm", 2e-6, marks=slow),
        pytest.param((3000, 20), "auto", 1e-8, marks=slow),
        pytest.param((3000, 20), "admm", 2e-6, marks=slow),
    ],
)
@given(seed=st.integers(0, 2**31))
def test_the_fit_is_that_without_the_columns(shape, solver, rtol, seed):
    X, y, tau, share, options = awkward(shape, seed)
    is_in, factors = some_left_out(shape[1], seed)
    lam = share * np.abs(X.T @ np.sign(y - np.median(y))).max() / 2
    own = options | {"penalty_factor": np.where(is_in, options["penalty_factor"], factors)}
    fit = jaxqr.solve(X, y, tau, lam, solver=solver, **own)
    options["penalty_factor"] = options["penalty_factor"][is_in]
    assert_optimal(X[:, is_in], y, tau, lam, without(fit, is_in), rtol=rtol, **options)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("solver", "screening"), [("auto", "auto"), ("admm", "box"), ("padmm", "sphere")]
)
def test_a_default_path_starts_where_the_other_columns_enter(dtype, form, solver, screening):
    X, y = (each.astype(dtype) for each in regression((40, 1100)))
    is_in, factors = some_left_out(1100)
    options = {"solver": solver, "screening": screening, "penalty_factor": factors}
    lams = None if solver == "auto" else np.array([12.0, 8.0])
    fits = jaxqr.path(form(X), y, 0.3, lams, **options)
    if lams is None:
        np.testing.assert_allclose(fits.lam[0], jaxqr.lambda_max(X[:, is_in], y, 0.3), rtol=1e-5)
    rtol = 2e-3 if solver == "padmm" else 2e-4 if dtype == np.float32 else 2e-6
    for index in (0, -1):
        fit = pick(without(fits, is_in), index)
        assert_optimal(X[:, is_in], y, 0.3, float(fit.lam), fit, rtol=rtol)


@slow
def test_sets_of_columns_are_refitted_under_vmap_and_have_derivatives():
    X, y = regression(TALL)
    masks, factors = map(np.array, zip(*(some_left_out(7, seed) for seed in range(4)), strict=True))

    def size(factors, lam):
        fit = jaxqr.solve(X, y, 0.4, lam, penalty_factor=factors)
        return fit.objective, fit

    lams = np.array([0.0, 0.0, 1.0, 3.0])
    (by_factor, by_lam), fits = jax.jit(jax.vmap(jax.grad(size, (0, 1), has_aux=True)))(
        factors, lams
    )
    for k, is_in in enumerate(masks):
        assert_optimal(X[:, is_in], y, 0.4, lams[k], without(pick(fits, k), is_in))
    np.testing.assert_allclose(by_factor, lams[:, None] * np.abs(fits.coef), atol=1e-12)
    np.testing.assert_allclose(by_lam, np.abs(fits.coef).sum(axis=1))


@slow
@pytest.mark.parametrize("options", [{}, {"smoothing": 0.5}, {"penalty": ElasticNet(0.5)}])
def test_derivatives_are_those_without_the_columns(options):
    (X, y), (is_in, factors) = regression(TALL), some_left_out(7)

    def size(X, y, factors):
        return jnp.sum(jaxqr.solve(X, y, 0.4, 2.0, penalty_factor=factors, **options).coef ** 2)

    gradient = jax.grad(size, (0, 1, 2))
    (by_X, by_y, by_factor), expected = (
        gradient(X, y, factors),
        gradient(X[:, is_in], y, factors[is_in]),
    )
    for found, wanted in zip((by_X[:, is_in], by_y, by_factor[is_in]), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert not by_X[:, ~is_in].any()
    assert not by_factor[~is_in].any()


@slow
@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("ratio", [0.0, 0.5])
def test_a_group_counts_only_its_other_columns(ratio, is_traced):
    X, y = regression(TALL)
    groups, is_in = np.array([0, 0, 0, 1, 1, 2, 3]), np.array([0, 1, 1, 1, 0, 0, 1], bool)

    def fit(factors):
        penalty = GroupLasso(groups, ratio)
        return jaxqr.solve(X, y, 0.4, 2.0, penalty=penalty, sign=-1, penalty_factor=factors)

    fit = jax.jit(fit) if is_traced else fit
    penalty = GroupLasso(groups[is_in], ratio)
    program = conic.program(X[:, is_in], y, 0.4, 2.0, penalty=penalty, sign=-1)
    assert_solves(program, without(fit(np.where(is_in, 1, np.inf)), is_in))
    if is_traced and ratio == 0:
        assert fit(np.full(7, 2.0)).status == jaxqr.Status.INVALID_INPUT


@slow
@pytest.mark.parametrize("n", [60, 600])
@pytest.mark.parametrize("name", ["non_crossing", "composite"])
def test_joint_fits(name, n):
    (X, y), (is_in, factors), taus = regression((n, 7)), some_left_out(7), [0.4, 0.45, 0.5]
    fit = getattr(jaxqr.joint, name)(X, y, taus, 0.0, penalty_factor=factors)
    options = {"shared": True} if name == "composite" else {"ordered_at": X[:, is_in]}
    assert_solves(conic.program(X[:, is_in], y, taus, 0.0, **options), without(fit, is_in))


@slow
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("rule", ["sphere", "box", "gap", "none"])
def test_rules_drop_them_and_nothing_that_is_needed(rule, fit_intercept):
    (X, y), (is_in, factors) = regression(WIDE), some_left_out(WIDE[1])
    X = X * np.where(np.arange(WIDE[1]) < 3, 30, 1)
    options = {"penalty_factor": factors, "fit_intercept": fit_intercept}
    lams = float(jaxqr.lambda_max(X, y, 0.3, **options)) * np.array([0.9, 0.3, 0.02, 0])
    fits = jaxqr.path(X, y, 0.3, lams, **options)
    init = fits if rule == "gap" else None
    keep = np.asarray(jaxqr.screen(X, y, 0.3, lams, rule=rule, init=init, **options))
    bounds = jaxqr.screening_bounds(X, y, 0.3, lams, rule=rule, init=init, **options)
    assert not keep[:, ~is_in].any()
    assert keep[np.asarray(fits.coef) != 0].all()
    assert np.all((np.abs(fits.dual @ X) <= bounds + 1e-9)[:, is_in])


@pytest.mark.parametrize(
    "model",
    [
        QuantileLasso(),
        pytest.param(QuantileLasso(penalty="scad", standardize=True), marks=slow),
        pytest.param(QuantileLassoCV(penalty="adaptive"), marks=slow),
    ],
)
def test_estimators_choose_as_if_the_columns_were_absent(model):
    (X, y), (is_in, factors) = regression(TALL), some_left_out(7)
    expected = model.set_params(penalty_factor=None).fit(X[:, is_in], y).predict(X[:, is_in])
    found = model.set_params(penalty_factor=factors).fit(X, y).predict(X)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@slow
def test_tuning_and_the_pivotal_penalty_leave_them_out():
    (X, y), (is_in, factors) = regression(TALL), some_left_out(7)
    tuned = jaxqr.tune(X, y, 0.5, 2.0, X, y, per_feature=True, n_steps=5, penalty_factor=factors)
    np.testing.assert_array_equal(np.isfinite(tuned.penalty_factor), is_in)
    assert np.isfinite(tuned.losses).all()
    assert without(tuned.fit, is_in).converged
    pivotal = jaxqr.selection.pivotal_lambda
    np.testing.assert_allclose(pivotal(X, 0.5, penalty_factor=factors), pivotal(X[:, is_in], 0.5))


def test_with_every_column_left_out_the_fit_is_a_quantile():
    X, y = regression(TALL)
    fit = jaxqr.solve(X, y, 0.41, 0.0, penalty_factor=np.full(7, np.inf))
    assert fit.converged
    assert not np.asarray(fit.coef).any()
    np.testing.assert_allclose(fit.intercept, np.sort(y)[24])


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_other_values_that_are_not_finite_are_refused(value):
    with pytest.raises(ValueError, match="penalty_factor must be"):
        jaxqr.solve(*regression(TALL), 0.5, 1.0, penalty_factor=np.full(7, value))
