import json
import pickle
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import QuantileRegressor

from experiments import datasets
from jaxqr.inference import InferenceWarning, Status, debiased, regress
from jaxqr.inference.tails import f_tail, t_critical
from tests.oracle import highs, kernel_width
from tests.originals import record_quantreg
from tests.originals.record_quantreg import TAUS
from tests.problems import pick

pytestmark = pytest.mark.unoptimised

IN_R = json.loads(record_quantreg.FILE.read_text())
SANDWICHES = ("nid", "ker", "iid")
stress = partial(pytest.param, marks=pytest.mark.stress)
ignore_weights_and_tails = pytest.mark.filterwarnings(
    "ignore:.*too few of the rows or clusters behind", "ignore:With unequal weights"
)
ignore_crossing = pytest.mark.filterwarnings("ignore:.*cross on over")
# With weights, star98's shape, so that all share its compilation.
N, P = 303, 5
ONES = np.ones(N)


def simulated(seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, P))
    return X, 1 + X[:, 0] - X[:, 1] + rng.standard_t(5, N)


def fit(X, y, tau=TAUS, sample_weight=ONES, method="ker", **options):
    return regress(X, y, tau, sample_weight=sample_weight, method=method, **options)


def assert_same(first, second, rtol=1e-7):
    for name in ("estimate", "standard_error", "df", "status"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol)


@ignore_weights_and_tails
@ignore_crossing
@pytest.mark.parametrize("method", SANDWICHES)
@pytest.mark.parametrize("name", [stress("engel"), "star98", stress("barro")])
def test_standard_errors_equal_rs(name, method):
    if name == "barro" and not datasets.local_file(name):
        pytest.skip("the data set barro is absent")
    X, y, weights = record_quantreg.load(name)
    result, expected = regress(X, y, TAUS, method=method, sample_weight=weights), IN_R[name]
    np.testing.assert_allclose(result.estimate, expected["estimate"], rtol=1e-8)
    ratios = np.asarray(result.standard_error) / expected[method]
    if (name, method) == ("barro", "iid"):
        # R warns that the median line through the residuals is not unique here.
        ratios[2] /= _another_optimal_sparsity(X, y, expected, ratios[2, 0])
    np.testing.assert_allclose(ratios, 1, rtol=1e-7)
    variances = np.diagonal(result.covariance, axis1=1, axis2=2)
    np.testing.assert_allclose(variances, np.square(result.standard_error))
    if method == "nid":
        np.testing.assert_allclose(result.p_value, expected["p_value"], rtol=1e-6, atol=1e-14)
        test = result.equal_slopes()
        np.testing.assert_allclose([*test.df, *test[:3:2]], expected["anova"], rtol=1e-6)


def _another_optimal_sparsity(X, y, expected, ratio):
    """Return the ratio, having checked that R's slope and ours both solve the median regression."""
    design = np.column_stack([np.ones(len(y)), X])
    (n, m), residuals = design.shape, y - design @ expected["estimate"][2]
    in_r = expected["iid"][2][0] / (0.09 * np.linalg.inv(design.T @ design)[0, 0]) ** 0.5
    ranks = np.arange(m, 2 * m + 2)
    values, steps = np.sort(residuals[np.argsort(abs(residuals))][ranks]), (ranks + 1) / (n - m)
    for slope in (in_r, in_r * ratio):
        left = values - slope * steps
        loss = np.abs(left - np.median(left)).sum() / 2
        assert loss == pytest.approx(highs(steps[:, None], values, 0.5, 0)[0], rel=1e-7)
    return ratio


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(SANDWICHES), st.integers(-30, 30))
@ignore_crossing
@ignore_weights_and_tails
def test_units_offsets_and_order_change_nothing(seed, method, power):
    (X, y), rng = simulated(seed), np.random.default_rng(seed)
    units, order, weights = 10 ** rng.uniform(-8, 8, P), rng.permutation(N), rng.uniform(1, 2, N)
    plain = fit(X, y, method=method, sample_weight=weights)
    changed = fit(
        (X[order] + 1000) * units,
        (y[order] - 500) * 10.0**power,
        method=method,
        sample_weight=weights[order] * 10 ** rng.uniform(-9, 9),
    )
    for name in ("estimate", "standard_error"):
        back = np.asarray(getattr(changed, name))[:, 1:] * units / 10.0**power
        # R's fixed margin about zero costs "nid" a little on a small y.
        np.testing.assert_allclose(back, getattr(plain, name)[:, 1:], rtol=2e-3)


@ignore_crossing
@pytest.mark.parametrize("method", SANDWICHES)
@ignore_weights_and_tails
def test_a_row_without_weight_counts_for_nothing(method):
    X, y, _ = record_quantreg.load("engel")
    X, y = np.vstack([X, np.full((N - 235, 1), 1e9)]), np.append(y, np.full(N - 235, -7.0))
    result = regress(X, y, TAUS, method=method, sample_weight=np.arange(N) < 235)
    np.testing.assert_allclose(result.standard_error, IN_R["engel"][method], rtol=1e-7)
    assert np.all(result.df == 233)


def test_intervals_are_students():
    result = fit(*simulated())
    lower, upper = result.interval(0.8)
    expected = stats.t.interval(0.8, N - P - 1, result.estimate, result.standard_error)
    np.testing.assert_allclose([lower, upper], expected)
    with pytest.raises(ValueError, match="level"):
        result.interval(95)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), stress(np.float32, 3e-3)])
def test_traced_tails_equal_scipys(dtype, rtol):
    grids = np.meshgrid([0.01, 1, 4, 12], [1, 5], [1, 3, 49, 400, 2e3, 1e5, 1e7])
    statistic, above, below = (grid.astype(dtype) for grid in grids)
    tails, critical = jax.jit(lambda s, a, b: (f_tail(s, a, b), t_critical(dtype(0.95), b)))(
        statistic, above, below
    )
    np.testing.assert_allclose(tails, stats.f.sf(statistic, above, below), rtol=rtol)
    np.testing.assert_allclose(critical, stats.t.ppf(0.975, below), rtol=rtol)


def _kernel_sandwich(X, y, tau, estimate, clusters):
    design = np.column_stack([np.ones(N), X])
    residuals = y - design @ estimate
    densities = stats.norm.pdf(residuals, scale=kernel_width(residuals, tau))
    bread = np.linalg.inv(design.T * densities @ design)
    members = np.eye(clusters.max() + 1)[clusters].T
    scores = members @ (design * highs(X, y, tau, 0)[1][:, None])
    # What least squares would report on average for independent rows, over the truth.
    influence = np.linalg.pinv(design)
    leftovers = (members * influence[:, None]) @ (np.eye(N) - design @ influence)
    shown = np.sum(leftovers**2, axis=(1, 2)) / np.sum(influence**2, axis=1)
    squares = np.linalg.solve(design.T @ design, scores.T) ** 2
    df = squares.sum(axis=1) ** 2 / np.sum(squares**2, axis=1)
    return bread @ scores.T / np.sqrt(shown)[:, None], df


def test_clusters_add_up_their_scores_within_and_across_levels():
    (X, y), numbers = simulated(), np.random.default_rng(1).integers(40, size=N)
    result = fit(X, y, clusters=numbers)
    levels = [_kernel_sandwich(X, y, TAUS[k], result.estimate[k], numbers) for k in range(3)]
    roots, df = zip(*levels, strict=True)
    expected = np.einsum("kig,ljg->kilj", roots, roots)
    np.testing.assert_allclose(result.joint_covariance(), expected, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(result.covariance[1], expected[1, :, 1], rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(result.df, df, rtol=1e-6)
    assert result.equal_slopes([0, 1]).df == (4, 36)
    for labels in (
        [f"firm {k}" for k in numbers],
        [(k // 7, str(k % 7)) for k in numbers],
        [k if k % 2 else str(k + 1) for k in numbers.tolist()],
        pd.Series(numbers + 0.5, dtype="category"),
        np.datetime64("2020-01-01") + numbers.astype("timedelta64[D]"),
        2**62 + numbers,
    ):
        assert_same(fit(X, y, clusters=labels), result)


@pytest.mark.stress
def test_the_bootstrap_is_the_covariance_of_seeded_refits():
    (X, y), key = simulated(), jax.random.key(3)
    weights = np.random.default_rng(0).uniform(1, 3, N)
    first, again, other = (
        fit(X, y, sample_weight=weights, method="bootstrap", n_draws=8, key=each)
        for each in (key, 3, None)
    )
    np.testing.assert_array_equal(first.covariance, again.covariance)
    assert not np.any(first.standard_error == other.standard_error)
    draws = [jax.random.exponential(jax.random.fold_in(key, k), (N,), "float32") for k in range(8)]
    models = [
        QuantileRegressor(quantile=tau, alpha=0).fit(X, y, weights * np.asarray(draw))
        for draw, tau in product(draws, TAUS)
    ]
    refits = np.reshape([[model.intercept_, *model.coef_] for model in models], (8, 18))
    np.testing.assert_allclose(
        first.joint_covariance().reshape(18, 18), np.cov(refits.T), atol=1e-9
    )


@pytest.mark.parametrize("method", ["ker", stress("nid"), stress("iid"), stress("bootstrap")])
@ignore_crossing
def test_repeating_each_row_within_a_cluster_adds_no_information(method):
    X, y = (np.repeat(values[:101], 3, axis=0) for values in simulated())
    y += 1e-3 * np.random.default_rng(0).standard_normal(N)
    naive, clustered = (
        fit(X, y, method=method, clusters=labels) for labels in (None, np.arange(N) // 3)
    )
    assert np.mean(clustered.standard_error / naive.standard_error) == pytest.approx(1.73, abs=0.3)


def _dependent(X):
    return np.column_stack([X[:, :4], X[:, 0] - 3 * X[:, 2] + 1])


def _dummy(X, is_marked):
    return np.column_stack([X[:, :4], is_marked])


# What to change, the message of a direct call, and the status under jit.
VOID = [
    (lambda X, y: {"X": _dependent(X)}, "column 4 is constant or", Status.RANK_DEFICIENT),
    (lambda X, y: {"X": X * [1, 0, 1, 1, 1] + 0.1}, "column 1 is", Status.RANK_DEFICIENT),
    (lambda X, y: {"sample_weight": 1.0 * (np.arange(N) < 13)}, "rows: 13", Status.FEW_ROWS),
    (lambda X, y: {"tau": np.array([1e-3, 0.999, 1e-9])}, "too extreme", Status.EXTREME_TAU),
    (lambda X, y: {"clusters": np.zeros(N)}, "Too few clusters: 1,", Status.FEW_CLUSTERS),
    (lambda X, y: {"clusters": np.append(y[1:], np.nan)}, "missing", Status.INVALID_INPUT),
    (lambda X, y: {"y": np.append(y[1:], np.nan)}, "NaN", Status.INVALID_INPUT),
    (lambda X, y: {"X": X * [1, np.inf, 1, 1, 1]}, "infinit", Status.INVALID_INPUT),
    (lambda X, y: {"tau": np.array([0.0, 1.0, 7])}, "tau", Status.INVALID_INPUT),
    (lambda X, y: {"sample_weight": y}, "negative", Status.INVALID_INPUT),
]
DOUBTFUL = [
    (lambda X, y: {"y": np.round(y)}, "tied or discrete.*bootstrap", Status.NO_DENSITY),
    (lambda X, y: {"y": y * 0 + 2}, "tied or discrete", Status.NO_DENSITY),
    (lambda X, y: {"y": X @ np.arange(5.0)}, "no density", Status.NO_DENSITY),
    (lambda X, y: {"tau": np.array([0.01, 0.99, 0.015])}, "too extreme", Status.EXTREME_TAU),
    (lambda X, y: {"clusters": np.arange(N) % 8.0}, "Too few clusters: 8", Status.FEW_CLUSTERS),
    (lambda X, y: {"X": _dummy(X, np.arange(N) % 50 == 0)}, "behind each", Status.FEW_CLUSTERS),
]


def _arguments(change):
    X, y = simulated()
    usual = {"X": X, "y": y, "tau": np.array(TAUS), "sample_weight": ONES}
    return usual | {"clusters": np.arange(N) % 50.0} | change(X, y)


@pytest.mark.parametrize(("change", "message", "status"), VOID)
def test_an_error_names_what_leaves_no_result(change, message, status):
    with pytest.raises(ValueError, match=message):
        fit(**_arguments(change))


@pytest.mark.parametrize(("change", "message", "status"), DOUBTFUL)
def test_a_warning_names_what_makes_a_result_doubtful(change, message, status):
    with pytest.warns(InferenceWarning, match=message) as caught:
        result = fit(**_arguments(change))
    assert caught[0].filename == __file__
    assert np.all(result.status == status)
    assert not np.any(np.abs(result.standard_error) > 1e3)


def test_a_coefficient_that_rests_on_one_row_gets_a_warning():
    X, y = simulated()
    with pytest.warns(InferenceWarning, match="single row"):
        assert np.all(fit(_dummy(X, np.arange(N) == 7), y).status == Status.LONE_ROW)


@pytest.mark.stress
def test_under_jit_and_vmap_each_member_has_its_own_status(capfd):
    def with_interval(arguments):
        result = fit(**arguments)
        return result, result.interval(), result.p_value, result.equal_slopes()

    cases = [_arguments(change) for change, *_ in [(lambda X, y: {},), *VOID, *DOUBTFUL]]
    results, *derived = jax.jit(jax.vmap(with_interval))(
        jax.tree.map(lambda *each: np.stack(each), *cases)
    )
    statuses = [Status.OK, *(status for *_, status in VOID + DOUBTFUL)]
    assert np.asarray(results.status).tolist() == [[status] * 3 for status in statuses]
    assert np.isnan(np.asarray(results.standard_error)[1 : 1 + len(VOID)]).all()
    direct, *expected = with_interval(cases[0])
    assert_same(pick(results, 0), direct)
    for found, value in zip(*map(jax.tree.leaves, (pick(derived, 0), expected)), strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rank"}, "method must be"),
        ({"n_draws": 500}, "belong to"),
        ({"method": "bootstrap", "n_draws": 1}, "n_draws"),
        ({"method": "bootstrap", "key": 0.5}, "key must be"),
        ({"clusters": [1, 2]}, "one label per row"),
        ({"clusters": [[k] for k in range(N)]}, "hashable"),
        ({"clusters": [None, *range(1, N)]}, "missing"),
        ({"clusters": pd.array([pd.NA, *range(1, N)])}, "missing"),
        ({"X": np.ones((N, 4000))}, "use debiased"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**dict(zip("Xy", simulated(), strict=True)) | options)


def test_slopes_that_differ_are_found_and_an_impossible_test_is_refused():
    X, y = simulated()
    X[:, 2] = np.random.default_rng(0).uniform(0.1, 3, N)
    result = fit(X, X[:, 2] * (y - 1 - X[:, 0] + X[:, 1]))
    assert result.equal_slopes([2]).p_value < 1e-4 < 0.05 < result.equal_slopes([3, 4]).p_value
    with pytest.raises(ValueError, match="from 0 to 4"):
        result.equal_slopes([5])
    with pytest.raises(ValueError, match="1-D array of levels"):
        pick(result, 0).equal_slopes()
    with pytest.raises(ValueError, match="distinct levels"):
        fit(X, y, [0.3, 0.5, 0.3]).equal_slopes()


@pytest.mark.stress
@pytest.mark.parametrize("method", [*SANDWICHES, "bootstrap"])
def test_sparse_columns_one_level_and_an_intercept_of_ones(method):
    X, y = simulated()
    X = np.where(X > 0, X, 0)
    levels = regress(X, y, [0.5, 0.4], method=method)
    design = sp.csr_array(np.column_stack([ONES, X]))
    assert_same(regress(design, y, 0.4, method=method, fit_intercept=False), pick(levels, 1))


@pytest.mark.stress
@ignore_crossing
@pytest.mark.parametrize("method", [*SANDWICHES, "bootstrap"])
@pytest.mark.parametrize("n", [N, 50_000])
def test_float32_is_close_to_float64(n, method):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, P)) + np.arange(P) * 10).astype(np.float32)
    y = (X[:, 0] + rng.standard_t(3, n)).astype(np.float32)
    options = {"method": method} | ({"n_draws": 40} if method == "bootstrap" else {})
    double = regress(X.astype(float), y.astype(float), TAUS, **options)
    with jax.enable_x64(False):
        single = regress(X, y, TAUS, **options)
    assert single.covariance.dtype == np.float32
    errors = np.asarray(double.standard_error)
    assert np.all(np.abs(np.asarray(single.estimate) - np.asarray(double.estimate)) < 0.05 * errors)
    np.testing.assert_allclose(single.standard_error, errors, rtol=0.03)


@pytest.mark.stress
@pytest.mark.parametrize("method", ["nid", "ker"])
def test_gradients_equal_finite_differences(method):
    X, y = simulated()

    @jax.jit
    def upper_end(X, y):
        result = regress(X, y, 0.5, method=method)
        return result.interval()[1][1] + jnp.sum(result.p_value)

    rng = np.random.default_rng(1)
    steps = 1e-7 * rng.standard_normal((N, P)), 1e-7 * rng.standard_normal(N)
    gradients = jax.grad(upper_end, (0, 1))(X, y)
    change = upper_end(X + steps[0], y + steps[1]) - upper_end(X - steps[0], y - steps[1])
    np.testing.assert_allclose(sum(map(np.vdot, gradients, steps)), change / 2, rtol=1e-4)


@pytest.mark.stress
@pytest.mark.parametrize(
    "options", [{}, {"method": "bootstrap", "n_draws": 30}, {"clusters": np.arange(N) % 60}]
)
def test_equal_slopes_are_rejected_about_as_often_as_promised(options):
    p_value = jax.jit(lambda X, y: regress(X, y, [0.3, 0.7], **options).equal_slopes([0]).p_value)
    assert 0.04 <= np.mean([p_value(*simulated(seed)) < 0.1 for seed in range(200)]) <= 0.16


@pytest.mark.parametrize(
    "infer", [regress, partial(regress, method="ker"), partial(debiased, columns=0)]
)
def test_float32_stays_float32_while_float64_is_allowed(infer):
    X, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((N, P), (N,)))
    result = jax.eval_shape(lambda X, y: infer(X, y, 0.5), X, y)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}
