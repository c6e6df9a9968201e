"""The README's and the docs' examples run, also from an installed copy."""

import re
import shutil
from importlib import import_module

import pytest
from matplotlib import pyplot

from experiments.examples.page import code_of
from tests.processes import ROOT, output_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each page compiles for shapes of its own, so the others run under `make stress`.
FIRST_PAGES = ["README.md", "docs/index.md", "docs/tutorial.md"]
FIRST_PAGES += ["docs/genotypes.md", "docs/panels.md"]
LATER_PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.devices] * (page.name == "devices.md"))
    for page in PAGES
    if code_of(page) and page.relative_to(ROOT).as_posix() not in FIRST_PAGES
]
# This ends a page's code. It prints the last fit to every digit, and then how much was compiled.
EPILOGUE = """
for name, field in ("fits", "coef"), ("model", "coef_"):
    if hasattr(globals().get(name), field):
        print(getattr(globals()[name], field).tolist())
print(jaxqr.__file__, compile_program.call_count, sep="\\n")
"""
PROLOGUE = """
from unittest import mock
import jaxqr
from jaxqr.boundary.programs import store
store._built = compile_program = mock.Mock(wraps=store._built)
"""


@pytest.mark.stress
@pytest.mark.parametrize("page", LATER_PAGES)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = code_of(page)
    assert "assert " in code
    assert "experiments" not in code
    exec(compile(code, str(page), "exec"), {})
    pyplot.close("all")


@pytest.mark.stress
def test_the_example_of_jaxs_own_cache_keeps_a_jitted_fit(tmp_path):
    fit = "jax.jit(jaxqr.solve)(jax.numpy.eye(3), jax.numpy.arange(3.0), 0.5, 0.1)"
    code = "\n".join(["import jax, jaxqr", code_of(ROOT / "docs/research.md", "py"), fit])
    output_of("-c", code, cwd=tmp_path)
    assert any(tmp_path.glob("*/jit_solve*"))


def test_every_public_name_is_in_the_reference():
    documented = set(re.findall(r"::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    parts = ("penalties", "joint", "selection", "inference", "estimators", "plot")
    modules = ("jaxqr", *(f"jaxqr.{part}" for part in parts))
    public = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert documented == public - set(modules)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Install a wheel of the package, and return where."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "jaxqr", source / "jaxqr")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    output_of("-m", "pip", "install", *offline, "--target", site, source)
    return site


@pytest.mark.parametrize(
    "page",
    [
        *FIRST_PAGES,
        pytest.param("docs/penalties.md", marks=pytest.mark.stress),
        pytest.param("docs/survey.md", marks=pytest.mark.stress),
    ],
)
def test_a_page_runs_twice_from_a_wheel_with_the_same_output(page, site, tmp_path):
    code = PROLOGUE + code_of(ROOT / page) + EPILOGUE
    assert "assert " in code
    first, second = (
        output_of("-c", code, cwd=tmp_path, PYTHONPATH=str(site)).splitlines() for _ in range(2)
    )
    assert first[:-1] == second[:-1]
    assert second[-2:] == [str(site / "jaxqr" / "__init__.py"), "0"]
