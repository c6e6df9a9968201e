"""Programs and pickles from every release keep working."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxqr
from tests.released import record

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/expected.json"))
pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name),
    # scikit-learn warns about any estimator pickled under another version of itself.
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def _opened(release):
    stored = {file.stem: pickle.loads(file.read_bytes()) for file in release.glob("*.pickle")}
    expected = json.loads((release / "expected.json").read_text())
    return stored, expected, np.array(expected["X"]), np.array(expected["y"])


def _as_saved(found, saved):
    """Leave out the fields that a class has gained since. One that it has lost is a KeyError."""
    if not isinstance(saved, dict):
        return found
    return {name: _as_saved(found[name], value) for name, value in saved.items()}


def test_pickles_open_whole(release):
    stored, expected, X, y = _opened(release)
    assert set(stored) == set(expected["contents"])
    for name, fields in expected["contents"].items():
        np.testing.assert_equal(_as_saved(record.contents(stored[name]), fields), fields)
    for name, predictions in expected["predictions"].items():
        found = record.predictions(name, stored[name], X, y)
        np.testing.assert_allclose(found, predictions, atol=1e-12)
    assert stored["cross_validation"].best_lam() == expected["best_lam"]
    assert isinstance(stored["tuned"], jaxqr.Tuned)
    assert stored["tuned"].fit.converged


@pytest.mark.stress
def test_opened_objects_can_be_used_again(release):
    stored, _, X, y = _opened(release)
    fits = jaxqr.path(X, y, [0.3, 0.7], [4.0, 1.0], init=stored["solution"])
    np.testing.assert_allclose(fits.objective, stored["solution"].objective)
    for model in (stored["lasso"], stored["lasso_cv"]):
        assert "x0" in model.summary()
        assert type(model).__name__ in repr(model)
        coef = model.coef_.copy()
        np.testing.assert_allclose(model.fit(X, y).coef_, coef, atol=1e-9)


def test_opened_inference_still_works(release):
    stored, expected, *_ = _opened(release)
    if "inference" not in stored:
        pytest.skip("this release had no inference")
    assert str(stored["summary"]) == expected["table"]
    np.testing.assert_allclose(stored["inference"].interval(), expected["intervals"])
    test = stored["inference"].equal_slopes()
    assert test.p_value == pytest.approx(stored["slope_test"].p_value)


@pytest.mark.parametrize(
    "name", ["elastic_net", pytest.param("group_lasso", marks=pytest.mark.stress)]
)
def test_an_opened_penalty_gives_the_same_fit(release, name):
    stored, expected, X, y = _opened(release)
    if name not in stored:
        pytest.skip("this release had no such penalty")
    fit = jaxqr.solve(X, y, 0.5, 2.0, penalty=stored[name])
    assert fit.objective == pytest.approx(expected["objectives"][name], rel=2e-6)


def test_an_opened_formula_still_prints_and_tests_its_terms(release):
    stored, expected, *_ = _opened(release)
    if "formula" not in stored:
        pytest.skip("this release had no formulas")
    assert str(stored["formula"]) == expected["formula_table"]
    np.testing.assert_allclose(stored["formula"].wald_test("grade").p_value, expected["wald_test"])


# CHANGELOG.md has the upgrade step for each of these.
NEW_DEFAULTS = {
    ("jaxqr.path", "progress"): "None",
    ("jaxqr.selection.information_criterion", "kind"): "'refit'",
    ("jaxqr.inference.regress", "method"): "'auto'",
    ("jaxqr.inference.summary", "method"): "'auto'",
}


def test_signatures_only_gain_optional_keywords(release):
    current = record.signatures()
    for name, released in json.loads((release / "signatures.json").read_text()).items():
        assert name in current
        if released is None:
            continue
        # A `**options` may give way to the names that it took, which test_signatures.py checks.
        released = [each for each in released if each[1] != "VAR_KEYWORD" or each in current[name]]
        released = [[a, kind, NEW_DEFAULTS.get((name, a), old)] for a, kind, old in released]
        assert [each for each in current[name] if each in released] == released, name
        for added, kind, default in (each for each in current[name] if each not in released):
            assert (kind, default is None) == ("KEYWORD_ONLY", False), (name, added)
    codes = {"CONVERGED": 0, "MAX_ITER": 1, "STALLED": 2, "INVALID_INPUT": 3}
    assert {name: jaxqr.Status[name] for name in codes} == codes
