"""A long direct call shows its progress, and can be interrupted."""

import sys

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr.boundary import pacing
from jaxqr.boundary.running import progress
from tests.problems import TALL, regression


@pytest.fixture
def pausing_at_every_round(monkeypatch):
    monkeypatch.setattr(pacing, "_FIRST_PAUSE_ENTRIES", 0)
    monkeypatch.setattr(pacing, "_PAUSE_SECONDS", 0)


def test_pauses_change_nothing_and_the_bar_counts_every_fit(request, capsys):
    X, y = regression(TALL)
    lams = jax.device_put(np.geomspace(30, 0.03, 100))
    whole = jaxqr.path(X, y, [0.3, 0.7], lams)
    assert capsys.readouterr().err == ""
    request.getfixturevalue("pausing_at_every_round")
    paused = jaxqr.path(X, y, [0.3, 0.7], lams, progress=True)
    assert "200/200" in capsys.readouterr().err
    np.testing.assert_array_equal(paused.n_iter, whole.n_iter)
    np.testing.assert_allclose(paused.coef, whole.coef, atol=1e-12)
    np.testing.assert_array_equal(paused.lam[0], lams)
    # Even a trace that has captured every argument is noticed.
    arguments = jax.device_put((X, y, np.float64(0.3), lams))
    with pytest.raises(ValueError, match=r"^progress "):
        jax.jit(lambda: jaxqr.path(*arguments, progress=True))()


@pytest.mark.usefixtures("pausing_at_every_round")
def test_an_interruption_between_rounds_ends_the_call(monkeypatch):
    advance, n_open = pacing._take_step, []

    def interrupted(*arguments):
        state = advance(*arguments)
        n_open.append(int(np.sum(np.array(state.record.stages) == 0)))
        if len(n_open) == 2:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(pacing, "_take_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxqr.path(*regression(TALL), 0.3, np.geomspace(30, 0.03, 100))
    assert n_open[0] > n_open[1] > 0


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_path_shows_progress_only_to_a_watcher(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_UNASKED_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    jaxqr.path(*regression(TALL), 0.3, np.geomspace(30, 0.03, 100))
    assert ("100/100" in capsys.readouterr().err) == is_terminal
