"""Intervals that would be far off must say so, and ordinary ones must not."""

import numpy as np
import pandas as pd
import pytest

from jaxqr.inference import InferenceWarning, Status, debiased, regress, summary

pytestmark = pytest.mark.unoptimised

N = 500
quietly = pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning")


def with_dummy(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=N), np.arange(N) < n_rows])
    return X, X[:, 0] + rng.normal(size=N)


@pytest.mark.parametrize(
    "method",
    ["nid", *(pytest.param(m, marks=pytest.mark.stress) for m in ("ker", "iid", "bootstrap"))],
)
def test_a_rare_dummy_is_in_doubt_in_a_tail_and_the_other_slope_is_not(method):
    with pytest.warns(InferenceWarning, match=r"tau = 0.9 too few .* behind column 1 "):
        table = summary(*with_dummy(20), [0.5, 0.9], method=method)
    result = table.inference
    assert result.status.tolist() == [Status.OK, Status.FEW_BEYOND]
    assert table.to_frame()["in_doubt"].tolist() == [False] * 5 + [True]
    assert [line.split()[0] for line in str(table).splitlines() if line.endswith("?")] == ["x1"]
    assert [result.equal_slopes(j).status for j in (0, 1)] == [Status.OK, Status.FEW_BEYOND]
    assert table.wald_test("x1").status.tolist() == result.status.tolist()


@quietly
def test_a_dummy_of_three_rows_is_never_trusted():
    assert all(regress(*with_dummy(3, seed), 0.5).in_doubt[2] for seed in range(20))


@quietly
def test_clusters_of_twins_are_counted_in_a_tail():
    for seed in range(20):
        rng, clusters = np.random.default_rng(seed), np.arange(N) % 37
        X = rng.normal(size=(37, 2))
        y = (X[:, 0] + rng.normal(size=37))[clusters] + 0.1 * rng.normal(size=N)
        assert regress(X[clusters], y, 0.97, clusters=clusters).in_doubt[1:].all()


@pytest.mark.stress
def test_iid_warns_of_unequal_weights():
    X, y = with_dummy(250)
    with pytest.warns(InferenceWarning, match="unequal weights"):
        result = regress(X, y, 0.5, method="iid", sample_weight=1 + np.arange(N) % 3)
    assert result.status == Status.UNEQUAL_WEIGHTS
    assert regress(X, y, 0.5, method="iid", sample_weight=2 * (np.arange(N) % 3 > 0)).status == 0


@pytest.mark.parametrize("response", ["y", "y ~ celsius + fahrenheit"])
def test_rank_is_judged_at_the_precision_given(response):
    X, y = with_dummy(0)
    celsius = (15 + 8 * X[:, 0]).astype(np.float32)
    frame = pd.DataFrame({"celsius": celsius, "fahrenheit": celsius * np.float32(1.8) + 32, "y": y})
    with pytest.raises(ValueError, match="rank-deficient: column 'fahrenheit'"):
        summary(frame, response)


@quietly
@pytest.mark.parametrize("method", ["nid", pytest.param("bootstrap", marks=pytest.mark.stress)])
def test_two_ways_add_their_variances_unless_one_holds_the_other(method):
    X, y = with_dummy(250)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(
        y=y, firm=np.arange(N) % 50, year=np.arange(N) * 7 % 47
    )
    frame = frame.assign(state=frame.firm // 2)

    def variances(clusters):
        table = summary(frame, "y ~ a + b", clusters=clusters, method=method)
        return table.inference.standard_error**2

    both = variances(["firm", "year"])
    np.testing.assert_allclose(
        both, variances("firm") + variances("year"), 0.05 if method == "nid" else 0.35
    )
    np.testing.assert_array_equal(variances(["firm", "state"]), variances("state"))
    direct = regress(X, y, 0.5, clusters=frame[["firm", "year"]], method=method)
    np.testing.assert_allclose(direct.standard_error**2, both)


@pytest.mark.stress
def test_debiased_keeps_rare_confounders_and_refuses_a_spanned_target():
    rng, rows = np.random.default_rng(0), np.arange(300)
    X = rng.normal(size=(300, 60))
    X[:, 1:50] = rows[:, None] // 3 == np.arange(49)
    shift = 20 * X[:, 1:4].sum(axis=1)
    X[:, 0] += shift
    assert abs(debiased(X, shift + rng.normal(size=300), 0.5, 0).estimate[0]) < 0.3
    X[:, 1:50], X[:, 0] = rows[:, None] % 50 == np.arange(1, 50), rows % 50 >= 25
    with pytest.raises(ValueError, match="column 0 is constant or a combination"):
        debiased(X, rng.normal(size=300), 0.5, 0)


@pytest.mark.stress
def test_debiased_doubts_many_weak_confounders():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(250, 300))
    X[:, 0] += (index := X[:, 1:101].sum(axis=1) / 10)
    with pytest.warns(InferenceWarning, match="predict column 0 a little"):
        result = debiased(X, index + rng.normal(size=250), 0.5, [0, 200])
    assert result.status == Status.NOT_SPARSE
    assert result.in_doubt.tolist() == [True, False]
