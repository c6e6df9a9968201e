"""The README's and the docs' examples run, also from an installed copy."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

from experiments.examples.page import code_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each page compiles for shapes of its own, so the others run under `make stress`.
FIRST_PAGES = ("README.md", "index.md", "tutorial.md")


def _case(page):
    marks = [] if page.name in FIRST_PAGES else [pytest.mark.stress]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [*map(_case, filter(code_of, PAGES))])
def test_examples(page):
    code = code_of(page)
    assert "assert " in code
    assert "experiments" not in code
    exec(compile(code, str(page), "exec"), {})
    pyplot.close("all")


@pytest.mark.stress
def test_the_example_of_jaxs_own_cache_keeps_a_jitted_fit(tmp_path):
    fit = "jax.jit(jaxqr.solve)(jax.numpy.eye(3), jax.numpy.arange(3.0), 0.5, 0.1)"
    code = "\n".join(["import jax, jaxqr", code_of(ROOT / "docs/solvers.md", "py"), fit])
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert any(tmp_path.glob("*/jit_solve*"))


def test_every_public_name_is_in_the_reference():
    documented = set(re.findall(r"::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    parts = ("penalties", "joint", "selection", "inference", "estimators", "plot")
    modules = ("jaxqr", *(f"jaxqr.{part}" for part in parts))
    public = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert documented == public - set(modules)


@pytest.mark.stress
@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/index.md", "docs/tutorial.md", "docs/penalties.md", "docs/survey.md"],
)
def test_a_page_runs_from_a_wheel(page, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxqr", source / "jaxqr")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", site, source], check=True
    )
    code = "\n".join([code_of(ROOT / page), f"assert jaxqr.__file__.startswith({str(site)!r})"])
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
