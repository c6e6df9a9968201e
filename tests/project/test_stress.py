"""A small slice of `make stress`."""

from dataclasses import replace

import numpy as np
import pytest

import jaxqr
from experiments.checks.stress.checks import check
from experiments.checks.stress.conic_checks import check_model
from experiments.checks.stress.problems import Shape
from tests.problems import TALL


@pytest.mark.stress
@pytest.mark.parametrize("method", ["auto, float64", "auto, float32", "admm, float32"])
def test_no_promise_is_broken(method):
    outcomes = [each for seed in range(40) for each in check(Shape(*TALL), seed, [method])]
    assert [each for each in outcomes if each.faults] == []
    assert all(each.converged for each in outcomes if not each.is_hard)
    assert sum(each.is_hard for each in outcomes) > 20


def test_the_checks_notice_a_wrong_fit_and_a_wrong_discard(monkeypatch):
    path = jaxqr.path

    def spoiled(**arguments):
        fits = path(**arguments)
        return replace(fits, intercept=np.asarray(fits.intercept) + 100)

    monkeypatch.setattr(jaxqr, "path", spoiled)
    monkeypatch.setattr(jaxqr, "screen", lambda **_: np.zeros((4, TALL[1]), bool))
    outcomes = check(Shape(*TALL), 1, ["auto, float64"])
    assert len({fault for each in outcomes for fault in each.faults}) == 5


@pytest.mark.stress
def test_admm_in_float32_on_many_rows():
    for seed in range(12):
        for outcome in check(Shape(3000, 5), seed, ["admm, float32"]):
            assert not outcome.faults, outcome
            assert outcome.converged or outcome.is_hard, outcome


@pytest.mark.stress
def test_an_offset_beyond_even_doubled_precision_is_owned_up_to():
    outcomes = list(check(Shape(30, 100), 114, ["auto, float32"]))
    assert outcomes[0].label.startswith("offsets X")
    assert [each.faults for each in outcomes] == [[]] * 4


@pytest.mark.stress
def test_the_checks_of_other_models_notice_a_wrong_discard(monkeypatch):
    monkeypatch.setattr(jaxqr, "screen", lambda **_: np.zeros((4, TALL[1]), bool))
    outcomes = check_model(Shape(*TALL), 3, "elastic net")
    assert sum(each.faults == ["unsafe discard"] for each in outcomes) >= 4


@pytest.mark.stress
@pytest.mark.parametrize(
    ("model", "seed"),
    [
        pytest.param("non-crossing", 2, id="an exact fit at the limit of counting as one"),
        pytest.param("non-crossing at new rows, elastic net, signs", 2, id="equal levels"),
        pytest.param("non-crossing at new rows, elastic net, signs", 19, id="parallel levels"),
    ],
)
def test_joint_fits_keep_their_promises_to_the_last_digit(model, seed):
    assert [each for each in check_model(Shape(30, 100), seed, model) if each.faults] == []


@pytest.mark.stress
@pytest.mark.parametrize("seed", [7, 13, 19])
def test_levels_that_coincide_converge_in_float32(seed):
    outcomes = check_model(Shape(30, 100), seed, "non-crossing")
    assert all(each.converged and not each.faults for each in outcomes)


@pytest.mark.stress
def test_groups_of_signed_and_free_columns_converge_without_a_penalty():
    outcomes = check_model(Shape(600, 40, is_sparse=True), 6, "sparse group lasso, signs")
    assert all(each.converged and not each.faults for each in outcomes)


@pytest.mark.stress
def test_signed_dummies_that_add_up_to_the_intercept_are_certified():
    outcomes = list(check_model(Shape(120, 12), 17, "signs"))
    assert outcomes[0].label.startswith("one-hot X")
    assert all(each.converged and not each.faults for each in outcomes)


@pytest.mark.stress
@pytest.mark.parametrize(("shape", "seed"), [(Shape(20_000, 8), 4), (Shape(3000, 20), 30)])
def test_admm_on_a_band_meets_the_equalities_of_unpenalised_columns(shape, seed):
    outcomes = list(check(shape, seed, ["admm, float64", "admm, float32"]))
    assert all(each.converged and not each.faults for each in outcomes)


@pytest.mark.stress
def test_a_band_that_misses_among_ties_is_not_taken_for_optimal():
    outcomes = list(check(Shape(3000, 20), 4, ["auto, float64"]))
    assert outcomes[0].label.startswith("tied X, binary y")
    assert all(each.converged and not each.faults for each in outcomes)
