"""The command that checks a device, with the CPU standing in for one."""

import os
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from experiments.benchmarks.on_device import command, pool
from experiments.benchmarks.on_device.answers import Answer, numbers
from experiments.benchmarks.on_device.jobs import JOBS, Job
from experiments.benchmarks.on_device.worker import Task

pytestmark = pytest.mark.unoptimised


def _shrunk_in_float32(X, y):
    fit = JOBS["stepwise"].function(X, y)
    return replace(fit, coef=fit.coef * (0.9 if y.dtype == np.float32 else 1))


def _dies_in_float32(X, y):
    return os._exit(1) if y.dtype == np.float32 else y


def _raises_in_float64(X, y):
    if y.dtype == np.float64:
        raise ZeroDivisionError("no reference")
    return y


def _hangs(X, y):
    time.sleep(600)


def test_each_job_gets_its_own_verdict_and_a_wrong_answer_fails(tmp_path, monkeypatch):
    jobs = {
        "dies": Job(_dies_in_float32, answer=numbers),
        "raises": Job(_raises_in_float64, answer=numbers),
        "wrong": JOBS["stepwise"]._replace(function=_shrunk_in_float32),
        "stepwise": JOBS["stepwise"]._replace(data=None, small=JOBS["stepwise"].data),
        "extra": Job(_hangs, extra="sklearn"),
    }
    monkeypatch.setattr(command, "JOBS", jobs)
    monkeypatch.setitem(command._MODULE_OF_EXTRA, "sklearn", "no_such_module")
    with pytest.raises(SystemExit, match="1"):
        command.main(["--simulate", "--dtype", "float32", "--out", str(tmp_path)])
    text = (tmp_path / "on-device.md").read_text()
    lines = [line for line in text.splitlines() if line.startswith("|")][2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    assert {row[0]: row[2] for row in rows} == {
        "dies": "the process died",
        "raises": "on the CPU: ZeroDivisionError: no reference",
        "wrong": "wrong answer",
        "stepwise": "right",
    }
    *_, later, on_cpu, speed_up = rows[-1]
    assert float(speed_up) == pytest.approx(float(on_cpu) / float(later), rel=0.02)
    assert 'extra: skipped, since it needs pip install ".[sklearn]"' in text
    assert "Of 4 checks, 4 have ended and 3 failed." in text


def test_a_job_is_killed_at_its_limit():
    [(_, outcome)] = pool.run_all([Task("hangs", Job(_hangs), "cpu", "float32")], 1, limit=0.5)
    assert outcome.error == "out of time: raise --limit"


def test_a_machine_with_no_accelerator_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with pytest.raises(SystemExit, match="no GPU or TPU"):
        command.main(["--out", str(tmp_path)])


@pytest.mark.parametrize("limit", ["0", "-1", "inf", "10000000000"])
def test_a_bad_limit_is_refused(limit, capsys):
    with pytest.raises(SystemExit):
        command.main(["--limit", limit])
    assert "error: " in capsys.readouterr().err


def test_nan_and_fits_that_did_not_converge_are_faults():
    answer = partial(numbers, ())
    reference = answer([np.ones(2), np.array([True])])
    assert reference.fault(reference) is None
    assert answer([np.ones(2), np.array([False])]).fault(reference) == "1 fits did not converge"
    assert Answer(np.array([1, np.nan]), 1.0).fault(reference) == "wrong answer"
