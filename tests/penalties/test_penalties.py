"""The elastic net, the group lasso and signs, against cvxpy with Clarabel."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from experiments.checks import conic
from jaxqr.derivatives import curved_system
from jaxqr.estimators import QuantileLasso, QuantileLassoCV
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.selection import cross_validate
from tests.differences import assert_derivatives
from tests.oracle import assert_solves
from tests.problems import TALL, WIDE, awkward, pick, regression

pytestmark = pytest.mark.unoptimised

slow = pytest.mark.stress


def _labels(p, seed=0):
    return np.random.default_rng(seed).permutation(np.arange(p) // 3)


def _model(name, p, seed=0):
    rng = np.random.default_rng(seed)
    ratio, signs = rng.uniform(0.05, 0.95), np.append(-1, rng.integers(-1, 2, p - 1))
    weights = np.append(0, rng.uniform(0.5, 2, (p - 1) // 3))
    return {
        "net": {"penalty": ElasticNet(ratio)},
        "ridge": {"penalty": ElasticNet(0.0)},
        "groups": {"penalty": GroupLasso(_labels(p, seed)), "penalty_factor": None},
        "signs": {"sign": signs},
        "net, signs": {"penalty": ElasticNet(ratio), "sign": signs},
        "all": {"penalty": GroupLasso(_labels(p, seed), ratio, weights=weights), "sign": signs},
    }[name]


def _assert_optimal(X, y, tau, lam, fit, rtol=1e-6, **options):
    program = conic.program(X, y, tau, lam, **options)
    assert_solves(program, fit, rtol)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("all", TALL),
        *(pytest.param(name, TALL, marks=slow) for name in ("net", "signs", "net, signs")),
        *(pytest.param(name, TALL, marks=slow) for name in ("ridge", "groups")),
        *(pytest.param(name, WIDE, marks=slow) for name in ("net", "groups", "signs", "all")),
    ],
)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_awkward_problems_match_the_conic_solver(name, shape, seed):
    X, y, tau, share, options = awkward(shape, seed)
    options |= _model(name, shape[1], seed)
    fit = jaxqr.solve(X, y, tau, 10 * share, **options)
    _assert_optimal(X, y, tau, 10 * share, fit, **options)


@pytest.mark.parametrize(
    ("shape", "has_ties"),
    [((600, 40), False), ((600, 40), True), pytest.param((40, 120), False, marks=slow)],
)
def test_a_long_group_path_takes_few_steps_at_every_penalty(shape, has_ties):
    """With ties the fit rests at one vertex for many λ, which must not derail ADMM's step."""
    for seed in range(4):
        rng, penalty = np.random.default_rng(seed), GroupLasso(np.arange(shape[1]) // 4)
        X = rng.standard_normal(shape)
        X = 1.0 * (X + 0.7 * np.roll(X, 1, axis=1) > 1) if has_ties else X
        y = X[:, :8].sum(axis=1) + rng.standard_t(3, shape[0])
        y = np.round(y) if has_ties else y
        fits = jaxqr.path(X, y, 0.3, penalty=penalty)
        assert fits.converged.all()
        # ADMM alone takes over thirty iterations at each.
        assert fits.n_iter.mean() < 25
        for place in (20, 40):
            _assert_optimal(X, y, 0.3, fits.lam[place], pick(fits, place), penalty=penalty)


@slow
@pytest.mark.parametrize("name", ["groups", "net", "signs", "all"])
def test_a_path_starts_at_lambda_max_and_no_rule_discards_what_it_uses(name):
    X, y = regression()
    X, options = X * np.random.default_rng(0).lognormal(0, 1, WIDE[1]), _model(name, WIDE[1])
    lams = float(jaxqr.lambda_max(X, y, 0.3, **options)) * np.array([1.001, 0.98, 0.6, 0.2])
    fits = jaxqr.path(X, y, 0.3, lams, **options)
    used, terms = np.asarray(fits.coef) != 0, conic.Terms.of(WIDE[1], **options)
    assert terms.value(np.asarray(fits.coef[0])) == 0 < terms.value(np.asarray(fits.coef[1]))
    assert used[-1].sum() < 50
    for place, lam in enumerate(lams):
        _assert_optimal(X, y, 0.3, lam, pick(fits, place), **options)
    for rule, init in [("sphere", None), ("box", None), ("gap", fits)]:
        keep = np.asarray(jaxqr.screen(X, y, 0.3, lams, rule=rule, init=init, **options))
        assert not (used & ~keep).any()
        assert keep[1].mean() < 0.8
    assert keep[-1].mean() < 0.5


@pytest.mark.stress
def test_groups_enter_whole_whatever_their_labels():
    X, y = regression()
    codes = _labels(WIDE[1])
    fits = jaxqr.path(X, y, 0.3, [5.0, 4.0, 3.0, 2.0], penalty=GroupLasso(codes))
    names = [f"factor {-code}" for code in codes]
    named = jaxqr.path(X, y, 0.3, [5.0, 4.0, 3.0, 2.0], penalty=GroupLasso(names))
    np.testing.assert_allclose(named.objective, fits.objective, rtol=1e-6)
    assert set(np.bincount(codes, np.asarray(fits.coef[-1]) != 0)) == {0, 3}


@slow
def test_the_default_grid_starts_with_the_unpenalised_group_alone():
    labels = _labels(WIDE[1])
    for seed in range(5):
        fits = jaxqr.path(*regression(seed=seed), 0.3, penalty=GroupLasso(labels, weights={7: 0}))
        assert fits.converged.all()
        np.testing.assert_array_equal(fits.coef[0] != 0, labels == 7)
        assert np.count_nonzero(fits.coef[1]) > 3


def test_a_ratio_of_one_is_the_lasso():
    X, y = regression(TALL)
    lasso = jaxqr.solve(X, y, 0.3, 2.0)
    for penalty in (ElasticNet(1.0), GroupLasso(_labels(TALL[1]), 1.0)):
        np.testing.assert_array_equal(jaxqr.solve(X, y, 0.3, 2.0, penalty=penalty).coef, lasso.coef)


@slow
@pytest.mark.parametrize("name", ["net", "signs", "all"])
@pytest.mark.parametrize(
    "way", ["sparse", "float32", "narrowed", "padmm", "smoothed", "no intercept", "many rows"]
)
def test_other_ways_to_fit(name, way):
    X, y = regression((4000, 7) if way == "many rows" else TALL)
    X, options = X * (np.abs(X) > 0.5), _model(name, TALL[1])
    options |= {"smoothed": {"smoothing": 0.3}, "no intercept": {"fit_intercept": False}}.get(
        way, {}
    )
    given = {"sparse": (sp.csr_array(X), y), "float32": (np.float32(X), np.float32(y))}
    how = {"solver": "padmm", "tol": 1e-4, "max_iter": 200_000} if way == "padmm" else {}
    with jax.enable_x64(way != "narrowed"):
        fit = pick(jaxqr.solve(*given.get(way, (X, y)), 0.3, 2.0, **options, **how), ...)
    rtol = 1e-4 if way in ("float32", "narrowed", "padmm") else 1e-6
    _assert_optimal(X, y, 0.3, 2.0, fit, rtol, **options)


@pytest.mark.stress
def test_traced_ratios_and_signs_give_each_member_its_own_status():
    X, y = regression(TALL)
    ratios, signs = np.array([0.0, 0.4, 1.0, 1.5, np.nan, 0.4]), np.array([1, -1, 0, 1, 1, 2.0])

    def fit(ratio, sign):
        return jaxqr.solve(X, y, 0.3, 2.0, penalty=ElasticNet(ratio), sign=sign)

    fits = jax.jit(jax.vmap(fit))(ratios, signs)
    assert fits.status[3:].tolist() == [jaxqr.Status.INVALID_INPUT] * 3
    for k in range(3):
        options = {"penalty": ElasticNet(ratios[k]), "sign": signs[k]}
        _assert_optimal(X, y, 0.3, 2.0, pick(fits, k), **options)


@slow
def test_groups_pass_through_jit_as_an_argument_and_as_traced_labels():
    X, y = regression(TALL)
    named, codes = GroupLasso(list("abacbcc"), 0.3, weights={"b": 2.0}), [7, -2, 7, 90, -2, 90, 90]
    fit = jax.jit(lambda penalty: jaxqr.solve(X, y, 0.3, 2.0, penalty=penalty))
    _assert_optimal(X, y, 0.3, 2.0, fit(named), penalty=named)
    traced = jax.jit(lambda labels: jaxqr.solve(X, y, 0.3, 2.0, penalty=GroupLasso(labels)))
    _assert_optimal(X, y, 0.3, 2.0, traced(jnp.array(codes)), penalty=GroupLasso(codes))
    bad = GroupLasso(list("abacbcc"), 0.3, weights={"b": -2.0})
    assert fit(bad).status == jaxqr.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("name", "is_iterative"),
    [
        ("all", False),
        *(pytest.param(name, False, marks=slow) for name in ("net", "groups", "signs")),
        *(pytest.param(name, True, marks=slow) for name in ("net", "all")),
    ],
)
def test_derivatives_match_finite_differences(name, is_iterative, monkeypatch):
    if is_iterative:
        monkeypatch.setattr(curved_system, "_MAX_FACTOR_SIZE", 0)
    rng, (n, p) = np.random.default_rng(0), (13 + is_iterative, 30)
    X, y = regression((n, p))
    arguments = {"X": X + 1, "y": y, "tau": 0.37, "lam": 0.9, "sample_weight": 0.5 + rng.random(n)}
    if name in ("net", "all"):
        arguments |= {"ratio": 0.4, "penalty_factor": 0.5 + rng.random(p)}
    if name in ("groups", "all"):
        arguments["weights"] = 0.5 + rng.random(p // 3)

    def outputs(arguments):
        arguments = dict(arguments)
        ratio, weights = arguments.pop("ratio", 0.0), arguments.pop("weights", None)
        penalty = ElasticNet(ratio) if name == "net" else None
        penalty = penalty if weights is None else GroupLasso(_labels(p), ratio, weights=weights)
        arguments |= {"penalty": penalty, "sign": _model(name, p).get("sign", 0)}
        fit = jaxqr.solve(**arguments, tol=1e-13)
        del arguments["lam"]
        scalars = fit.objective, fit.intercept, jaxqr.lambda_max(**arguments)
        return jnp.concatenate([jnp.stack(scalars), fit.coef, fit.dual])

    assert_derivatives(outputs, jax.tree.map(np.array, arguments))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "ridge"}, "penalty"),
        ({"penalty": ElasticNet(1.5)}, "l1_ratio.*between 0 and 1"),
        ({"penalty": ElasticNet([0.5, 0.5])}, "l1_ratio"),
        ({"penalty": GroupLasso([0, 1])}, "groups.*7"),
        ({"penalty": GroupLasso(list("aaabbbb"), weights=[1, 2, 3])}, "weights.*2"),
        ({"penalty": GroupLasso(list("aaabbbb"), weights={"c": 1})}, "weights.*'c'"),
        ({"penalty": GroupLasso(list("aaabbbb"), weights=[1, -1])}, "weights"),
        ({"penalty": GroupLasso(range(7)), "penalty_factor": np.arange(7)}, "weights="),
        ({"penalty": GroupLasso(range(7)), "solver": "simplex"}, "admm"),
        ({"penalty": ElasticNet(0.5), "solver": "simplex"}, "admm"),
        ({"sign": 2}, "sign"),
        ({"sign": [1, -1]}, "sign.*7"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxqr.solve(*regression(TALL), 0.3, 2.0, **options)


@slow
def test_a_group_of_unlike_columns_is_named_as_the_cause():
    """ADMM solves some of these problems, and which is down to rounding."""
    sizes, penalty = 10.0 ** np.array([9, 3, -9, 6, -9, -9, 0]), GroupLasso(list("aaabbbb"))
    problems = [regression(TALL, seed) for seed in range(5)]
    with pytest.warns(jaxqr.ConvergenceWarning) as caught:
        fits = [jaxqr.solve(X * sizes, y, 0.3, 10.0, penalty=penalty) for X, y in problems]
    assert len(caught) == sum(not fit.converged for fit in fits)
    assert all("its group. Standardise" in str(each.message) for each in caught)


def test_a_missing_label_is_an_error():
    with pytest.raises(ValueError, match="missing label"):
        GroupLasso([0, 0, 1, np.nan])


def test_a_ridge_has_no_default_grid():
    X, y = regression(TALL)
    with pytest.raises(ValueError, match="no default grid"):
        jaxqr.path(X, y, 0.3, penalty=ElasticNet(0.0))
    with pytest.raises(ValueError, match="ridge"):
        QuantileLasso(penalty=ElasticNet(0.0)).fit(X, y)


@slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", ["net", "all"])
def test_estimators(name, standardize):
    X, y = regression(TALL)
    X, options = X * np.geomspace(0.2, 5, TALL[1]), _model(name, TALL[1])
    units = X.std(axis=0) if standardize else 1
    for model in (QuantileLasso(), QuantileLassoCV(cv=3)):
        model.set_params(quantile=0.3, standardize=standardize, **options).fit(X, y)
        program = conic.program(X, y, 0.3, model.alpha_ * len(y), units=units, **options)
        reached = program.objective(model.coef_, model.intercept_)
        assert reached == pytest.approx(program.optimum(), rel=1e-6)
        assert np.count_nonzero(model.coef_) > 1
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).coef_, model.coef_)


@slow
def test_cross_validation_scores_the_penalty_that_it_was_given():
    (X, y), options = regression(TALL), _model("all", TALL[1])
    held_out, lams = np.arange(len(y)) % 3 == np.arange(3)[:, None], np.array([6.0, 2.0])
    result = cross_validate(X, y, 0.3, lams, folds=(~held_out, held_out), **options)
    losses = np.zeros((3, 2))
    for fold, place in np.ndindex(losses.shape):
        train = ~held_out[fold]
        program = conic.program(X[train], y[train], 0.3, lams[place] * train.mean(), **options)
        coef, intercept, _ = program.solve()
        residual = (y - X @ coef[0] - intercept)[~train]
        losses[fold, place] = np.mean(residual * (0.3 - (residual < 0)))
    np.testing.assert_allclose(result.fold_loss, losses, rtol=1e-3)
