import hashlib
import json
import re
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import rdata
import scipy.io
import scipy.sparse as sp

import jaxqr
from experiments import datasets, workloads
from experiments.checks import group_scales
from experiments.paper import loose_admm, runs

pytestmark = pytest.mark.unoptimised

# originals/layouts.rda, saved by R, holds these two in each layout that the real files use.
X, y = np.arange(1.5, 7).reshape(2, 3).T, np.array([7.0, 8, 9])


@pytest.fixture
def download(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "layouts.rda").write_bytes(
        (Path(__file__).parents[1] / "originals/layouts.rda").read_bytes()
    )
    arrays = {
        "fea": sp.csc_matrix(X[::-1]),
        "gnd": y[::-1, None],
        "trainIdx": np.uint8([[3], [2], [1]]),
    }
    scipy.io.savemat(tmp_path / "text.mat", arrays)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def fetch(file, like, digest=None, **changes):
            digest = digest or hashlib.sha256((tmp_path / file).read_bytes()).hexdigest()
            source = datasets.SOURCES[like]._replace(location=file, sha256=digest, shape=X.shape)
            source = source._replace(**changes)
            return datasets.download(
                source, f"http://127.0.0.1:{server.server_port}/", tmp_path / "cache"
            )

        yield fetch
        server.shutdown()


@pytest.mark.parametrize(
    "like", ["colon", "srbct", "eyedata", "riboflavin", "engel", "20newsgroups"]
)
def test_each_layout_of_original_file(download, like):
    loaded = download("text.mat" if like in datasets.TEXT_SETS else "layouts.rda", like)
    np.testing.assert_array_equal(sp.csr_array(loaded.X).toarray(), X)
    np.testing.assert_array_equal(loaded.y, y)
    assert loaded.feature_names == (
        ["a", "b"] if like in ("eyedata", "riboflavin", "engel") else ["x0", "x1"]
    )


def test_only_the_newsgroups_are_cut_to_their_training_rows(download):
    np.testing.assert_array_equal(download("text.mat", "reuters21578").X.toarray(), X[::-1])


def test_names_may_lie_beside_the_matrix_or_in_another_file(download, tmp_path):
    genes = {"Colon": {"X": {"1": X[:, 0], "2": X[:, 1]}, "Y": y}}
    genes["Colon"]["gene.names"] = np.array(["Hsa.1", "Hsa.2"])
    rdata.write_rda(tmp_path / "genes.rda", genes)
    assert download("genes.rda", "colon_raw").feature_names == ["Hsa.1", "Hsa.2"]
    digest = hashlib.sha256((tmp_path / "layouts.rda").read_bytes()).hexdigest()
    labelled = datasets.Source("layouts.rda", digest, X.shape, "x", "y")
    assert datasets.SOURCES["leukemia"].names.shape[1] == datasets.SOURCES["leukemia"].shape[1]
    assert download("layouts.rda", "colon", names=labelled).feature_names == ["a", "b"]


def test_a_download_with_the_wrong_checksum_is_refused(download):
    with pytest.raises(ValueError, match="SHA256"):
        download("layouts.rda", "colon", digest="0" * 64)


def test_the_named_folder_comes_first(tmp_path, monkeypatch):
    np.savez(tmp_path / "engel.npz", X=X, y=y)
    monkeypatch.setenv("JAXQR_DATA", str(tmp_path))
    np.testing.assert_array_equal(datasets.load("engel").X, X)


def _run(module, folder, *arguments):
    import_module(f"experiments.{module}").main([*arguments, "--out", str(folder)])


def _needs(name):
    if not datasets.local_file(name):
        pytest.skip(f"the data set {name} is absent")


def _table(text):
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]


def _is_picture(file):
    return file.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "tol"),
    [
        ([], 1e-9),
        pytest.param(["--solver", "admm", "--dtype", "float32"], 1e-4, marks=pytest.mark.stress),
    ],
)
def test_the_demo(options, tol, tmp_path, capsys, monkeypatch):
    # As on Windows.
    monkeypatch.setitem(sys.modules, "resource", None)
    for name in ("experiments.examples.demo", "experiments.measuring"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    _run("examples.demo", tmp_path, "--quick", *options)
    rows = _table(capsys.readouterr().out)
    assert [row[:2] for row in rows] == [[tau, "100 of 100"] for tau in ("0.25", "0.5", "0.75")]
    for _, _, kept, non_zero, gap, *_ in rows:
        kept, non_zero = (np.array(cell.split(" / "), int) for cell in (kept, non_zero))
        assert np.all((non_zero > 0) & (non_zero <= kept))
        assert kept[0] < kept[2] == 200
        assert tol / 1e6 < float(gap) <= tol
    assert _is_picture(tmp_path / "demo.png")


def test_the_fan_splits_the_rows_at_each_level(tmp_path, capsys):
    _needs("engel")
    _run("examples.fan", tmp_path)
    levels, shares = np.array(_table(capsys.readouterr().out), float).T
    np.testing.assert_allclose(levels, np.linspace(0.1, 0.9, 9))
    assert np.all((levels - 1e-3 <= shares) & (shares <= levels + 12 / 235))
    assert _is_picture(tmp_path / "fan.png")


@pytest.mark.stress
def test_tuning_improves_on_its_start(tmp_path, capsys):
    _run("examples.tuning", tmp_path, "--quick")
    rows = _table(capsys.readouterr().out)
    assert rows[2][0] == "optax, a factor per feature"
    # The noise, t(4), has a pinball loss of 0.5 at the median; the null fit has about 1.5.
    grid, one, each = (float(row[2]) for row in rows)
    assert 0.5 < grid < 0.65
    assert grid < min(one, each) <= max(one, each) < 1.3
    assert _is_picture(tmp_path / "tuning.png")


@pytest.mark.stress
def test_the_growth_example_finds_what_the_manual_says(tmp_path, capsys):
    _needs("barro")
    with pytest.warns(jaxqr.inference.InferenceWarning):
        _run("examples.growth", tmp_path)
    bootstrap, nid = map(float, re.findall(r": p = (\S+)", capsys.readouterr().out))
    assert bootstrap > 0.5
    assert nid == 0.016
    assert _is_picture(tmp_path / "growth.png")


@pytest.mark.stress
def test_groups_whose_columns_span_two_orders_of_magnitude_all_converge(tmp_path, capsys):
    X, _, groups = group_scales.problem(spread=2, seed=0)
    for group in np.unique(groups):
        assert np.ptp(np.log10(X[:, groups == group].std(axis=0))) == pytest.approx(2, abs=0.2)
    _run("checks.group_scales", tmp_path, "--quick")
    assert _table(capsys.readouterr().out) == [["2", "5", "5"]]


def test_the_compilers_are_not_loaded_beside_a_network(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    with pytest.raises(SystemExit, match="no network"):
        _run("checks.accelerators", tmp_path, "--jobs", "--platforms")


@pytest.mark.stress
def test_the_stopped_search_is_compared_with_the_whole_grid(tmp_path):
    _run("checks.stopping", tmp_path, "--quick")
    assert "1 of 1" in (tmp_path / "stopping-quick.md").read_text()


@pytest.mark.stress
def test_refits_find_the_features_that_hbic_misses(tmp_path, capsys):
    _run("checks.selection", tmp_path, "--quick")
    found = {row[2]: row[3:6] for row in _table(capsys.readouterr().out)}
    assert found["HBIC"] == ["1 of 1", "0.0", "0.0"]
    assert found["Refit, of SCAD fits"] == ["0 of 1", "3.0", "0.0"]
    assert found["Refit"][:2] == ["0 of 1", "3.0"]


@pytest.mark.stress
def test_a_pages_figures_are_saved(tmp_path):
    _run("examples.page", tmp_path, "tutorial")
    assert [_is_picture(file) for file in tmp_path.glob("tutorial-*.png")] == [True]


@pytest.mark.stress
def test_the_papers_table_reports_what_the_rule_discards(tmp_path, capsys):
    _needs("colon")
    _run("paper.__main__", tmp_path, "real", "--quick")
    rows = _table(capsys.readouterr().out)
    assert [row[1] for row in rows] == ["0.25", "0.5", "0.75"]
    X, y, _ = datasets.load("colon")
    X, y, options = X[:33, :200], y[:33], {"fit_intercept": False}
    lams = jaxqr.lambda_max(X, y, 0.5, bound="paper", **options) * np.linspace(1, 0.01, 100)
    zeros = np.sum(jaxqr.path(X, y, 0.5, lams, **options).coef == 0, axis=1)
    discarded = np.sum(~jaxqr.screen(X, y, 0.5, lams, **options), axis=1)
    assert float(rows[1][2]) == pytest.approx(float(np.mean(discarded / zeros)), abs=6e-3)
    assert _is_picture(tmp_path / "paper-real-quick.png")


@pytest.mark.stress
def test_the_simulation_resumes_after_an_interruption(tmp_path):
    _run("paper.__main__", tmp_path, "simulation", "--quick")
    log = tmp_path / "paper-simulation-quick.jsonl"
    whole = runs.read(log)
    log.write_text(log.read_text()[:-20])
    _run("paper.__main__", tmp_path, "simulation", "--quick")
    resumed = runs.read(log)
    assert [case for case in whole if resumed[case] != whole[case]] == list(whole)[-1:]


@pytest.mark.stress
def test_the_certified_fits_are_within_their_gap(tmp_path):
    _run("paper.__main__", tmp_path, "certified", "--quick")
    results = runs.read(tmp_path / "paper-certified-quick.jsonl")
    assert len(results) == 3
    for case, result in results.items():
        for rule in ("none", "sphere", "box"):
            assert 0 < max(result[rule]["excess"]) <= case.tol / (1 - case.tol)


def _loose_admm_in_numpy(X, y, tau, lams, masks):
    """Gu et al.'s updates on a copy of the kept columns, with the exact norm of that copy."""
    coef, split, dual, sigma, norm = np.zeros(X.shape[1]), y, 0 * y, 0.05, np.linalg.norm
    for lam, keep in zip(lams, masks, strict=True):
        A, beta = X[:, keep], coef[keep]
        step = 1 / (sigma * 1.1 * norm(A, 2) ** 2)
        for n_iter in range(1, 3001):  # noqa: B007
            moved = beta + step * A.T @ (dual + sigma * (y - A @ beta - split))
            beta, old = moved - moved.clip(-step * lam, step * lam), split
            shifted = y - A @ beta + dual / sigma
            split = shifted - shifted.clip((tau - 1) / sigma, tau / sigma)
            dual = dual + sigma * (y - A @ beta - split)
            sizes = y.size**0.5 + max(map(norm, (A @ beta, split, y))), keep.sum() ** 0.5
            errors = norm(A @ beta + split - y), sigma * norm(A.T @ (split - old))
            if errors[0] <= 1e-3 * sizes[0] and errors[1] <= 1e-3 * (sizes[1] + norm(A.T @ dual)):
                break
        coef[keep] = beta
        yield coef.copy(), n_iter


@pytest.mark.stress
@pytest.mark.parametrize("screens", [False, True])
def test_the_loose_admm_stops_where_a_plain_transcription_does(screens):
    X, y = workloads.simulation(30, 200)
    lams = float(jaxqr.lambda_max(X, y, 0.25, fit_intercept=False)) * np.array([0.9, 0.5, 0.3])
    rule = "sphere" if screens else "none"
    masks = np.asarray(jaxqr.screen(X, y, 0.25, lams, rule=rule, fit_intercept=False))
    assert masks.all() != screens
    coef, n_iter = zip(*_loose_admm_in_numpy(X, y, 0.25, lams, masks), strict=True)
    fits = loose_admm.path(X, y, 0.25, lams, screens=screens)
    np.testing.assert_array_equal(fits.n_iter, n_iter)
    np.testing.assert_allclose(fits.coef, coef, atol=1e-8)


@pytest.mark.stress
def test_the_rejection_curves_put_the_gap_rule_above_the_sphere(tmp_path, capsys):
    _run("paper.rejection", tmp_path, "--quick")
    medians = {row[1]: float(row[3]) for row in _table(capsys.readouterr().out)}
    assert medians["sphere (the paper's)"] == 0
    assert medians["gap, from a float64 fit"] > 0.9
    assert _is_picture(tmp_path / "rejection.png")


@pytest.mark.stress
@pytest.mark.parametrize(("name", "peer"), [("groups", "cvxpy"), ("ordered wide", "HiGHS")])
def test_the_benchmarks_exact_peers_solve_the_same_models(tmp_path, name, peer):
    options = "--quick", "--turns", "0", "--workloads", name, "--methods", peer
    _run("benchmarks.race.command", tmp_path, *options)
    results = json.loads((tmp_path / "benchmark-quick.json").read_text())[name]
    assert abs(results[peer]["excess"]) < 1e-6


@pytest.mark.stress
def test_the_benchmark_checks_objectives_and_notes_what_a_peer_cannot_do(tmp_path):
    _run(
        "benchmarks.race.command",
        tmp_path,
        "--quick",
        "--turns",
        "1",
        "--methods",
        "warm HiGHS",
        "skglm",
    )
    results = json.loads((tmp_path / "benchmark-quick.json").read_text())["wide"]
    assert abs(results["warm HiGHS"]["excess"]) < 1e-8
    assert results["skglm"] == {"note": "fits no intercept"}
