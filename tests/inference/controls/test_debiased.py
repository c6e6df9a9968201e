import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

from jaxqr.inference import InferenceWarning, Status, debiased, regress, summary
from tests.oracle import kernel_width
from tests.problems import pick

pytestmark = pytest.mark.unoptimised

N, P = 120, 150


def confounded(seed=0):
    """Column 0 has the effect 0.5. Columns 1 and 2 drive it, but y only weakly; 3 drives y."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, P))
    X[:, 0] = 2 * X[:, 1] - 2 * X[:, 2] + 0.7 * X[:, 0]
    return X, 1 + X[:, :4] @ [0.5, 0.3, -0.3, 3] + rng.standard_t(5, N)


def test_it_equals_a_plain_fit_on_the_controls_that_matter():
    X, y = confounded()
    result = debiased(X, y, 0.4, [0, 3], penalty_scale=1.8)
    oracle = regress(X[:, :4], y, 0.4, method="ker")
    np.testing.assert_allclose(result.estimate[0], oracle.estimate[1])
    assert result.df[0] == oracle.df[1]
    design = np.column_stack([np.ones(N), X[:, :4]])
    residuals = y - design @ np.asarray(oracle.estimate)
    densities = stats.norm.pdf(residuals, scale=kernel_width(residuals, 0.4) / 2)
    densities[np.abs(residuals) < 1e-9] /= 2
    influence = np.linalg.solve(design.T * densities @ design, design.T)[1]
    np.testing.assert_allclose(result.standard_error[0] ** 2, 0.24 * influence @ influence)
    lower, upper = result.interval()
    assert np.all((lower < np.array([0.5, 3])) & (np.array([0.5, 3]) < upper))


def test_correlated_confounders_of_mixed_signs_are_found():
    scores = []
    for seed in range(20):
        X, _ = confounded(seed)
        X[:, 2:6] += X[:, [1]]
        index = X[:, 1:6] @ [1, -1, 1, -1, 1]
        X[:, 0] = index + X[::-1, 9]
        result = debiased(X, 0.5 * X[:, 0] + index + X[::-1, 8], 0.4, [0, 3])
        scores.append((result.estimate[0] - 0.5) / result.standard_error[0])
    assert np.sqrt(np.mean(np.square(scores))) < 1.3


def test_units_order_and_company_change_nothing():
    X, y = confounded(1)
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, P)
    plain = debiased(X, y, 0.4, [0, 3])
    changed = debiased(((X + 50) * units)[:, ::-1], 1e5 * y - 7, 0.4, [-9, -1])
    for name in ("estimate", "standard_error"):
        back = getattr(changed, name)[1] * units[0] / 1e5
        np.testing.assert_allclose(back, getattr(plain, name)[0], rtol=1e-6)


def test_repeated_and_constant_controls_do_no_harm():
    X, y = confounded()
    plain = debiased(X, y, 0.4, [0, 3], penalty_scale=1.8)
    X[:, 50:54] = np.column_stack([X[:, 1], -X[:, 2], np.ones(N), np.zeros(N)])
    crowded = debiased(X, y, 0.4, [0, 3], penalty_scale=1.8)
    np.testing.assert_allclose(crowded.estimate[0], plain.estimate[0])


def test_what_cannot_be_estimated_is_named():
    X, y = confounded()
    twins = pd.DataFrame(np.column_stack([X[:, :-1], 3 * X[:, 0]])).add_prefix("gene")
    with pytest.raises(ValueError, match="column 'gene0' is constant or a combination"):
        debiased(twins, y, 0.4, ["gene3", "gene0"])
    twins[["gene0", "gene149"]] = np.outer(np.arange(N) < 3, [1.0, 1.0])
    with pytest.raises(ValueError, match="column 'gene0' is constant or a combination"):
        debiased(twins, y, 0.4, ["gene3", "gene0"])
    with pytest.raises(ValueError, match="controls were selected for column 0"):
        debiased(X, y, 0.4, [0, 3], penalty_scale=0.02)
    with pytest.raises(ValueError, match="too extreme"):
        debiased(X, y, 0.001, [0, 3])
    with pytest.warns(InferenceWarning, match="tied or discrete"):
        debiased(X, np.round(y / 4), 0.4, [0, 3])
    for columns, message in [(150, "holds 150"), ([], "one or more"), (0.5, "positions")]:
        with pytest.raises(ValueError, match=message):
            debiased(X, y, 0.4, columns)
    with pytest.raises(ValueError, match="no column named 'age'"):
        debiased(twins, y, 0.4, "age")


def test_a_table_of_chosen_columns():
    X, y = confounded()
    frame = pd.DataFrame(X).add_prefix("gene").assign(growth=y)
    table = summary(frame, "growth", 0.4, columns=["gene3", "gene0"])
    assert table.to_frame()["name"].tolist() == ["gene3", "gene0"]
    np.testing.assert_allclose(table.inference.estimate[::-1], debiased(X, y, 0.4, [0, 3]).estimate)
    assert "among 149 controls" in str(table)


@pytest.mark.stress
def test_under_jit_and_vmap_each_member_has_its_own_status():
    X, y = confounded()
    fits = jax.jit(jax.vmap(lambda y, columns: debiased(X, y, [0.4, 0.6], columns)))(
        np.stack([y, y, y * np.nan]), np.array([[0, 3], [0, P], [0, 3]])
    )
    np.testing.assert_allclose(
        pick(fits, (0, 0)).covariance, debiased(X, y, 0.4, [0, 3]).covariance
    )
    assert fits.status.tolist() == [[Status.OK] * 2, *[[Status.INVALID_INPUT] * 2] * 2]
    assert np.isnan(fits.estimate[1, :, 1]).all()
    assert pick(fits, 0).equal_slopes().p_value > 0.01


@pytest.mark.stress
def test_sparse_columns_float32_and_rows_without_weight():
    X, y = confounded(2)
    X[:, 4:] *= X[:, 4:] > 0.5
    plain = debiased(X, y, 0.4, [0, 3])
    padded = np.vstack([X, 1e6 * X[:9]]), np.append(y, y[:9])
    others = [
        debiased(sp.csc_array(X), y, 0.4, [0, 3]),
        debiased(*padded, 0.4, [0, 3], sample_weight=700.0 * (np.arange(N + 9) < N)),
    ]
    with jax.enable_x64(False):
        others.append(debiased(np.float32(X), np.float32(y), 0.4, [0, 3]))
    for other in others:
        np.testing.assert_allclose(other.estimate, plain.estimate, rtol=1e-3)
        np.testing.assert_allclose(other.standard_error, plain.standard_error, rtol=1e-3)


@pytest.mark.parametrize("spread", [1.0, 1.5])
def test_uneven_weights_select_no_more_controls_than_even_ones(spread):
    for seed in range(10):
        X, y = confounded(seed)
        weights = np.random.default_rng(seed).lognormal(0, spread, N)
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            result = debiased(X, y, 0.4, [0, 3], sample_weight=weights)
        # Three controls matter, and there are seven spare places.
        assert N - result.df[0] < 20, seed
