"""The README's and the docs' examples run, also from an installed copy."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from experiments import datasets

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each page compiles for shapes of its own, so the others run under `make stress`.
FIRST_PAGES = ("README.md", "index.md", "tutorial.md", "other-packages.md")


def _examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def _case(page):
    marks = [] if page.name in FIRST_PAGES else [pytest.mark.stress]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [*map(_case, filter(_examples, PAGES))])
def test_examples(page):
    code = "\n".join(_examples(page))
    for name in re.findall(r'datasets.load\("(\w+)"\)', code):
        if not datasets.local_file(name):
            pytest.skip(f"the data set {name} is absent")
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {})


def test_every_public_name_is_in_the_reference():
    documented = set(re.findall(r"::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    parts = ("penalties", "joint", "selection", "inference", "estimators", "plot")
    modules = ("jaxqr", *(f"jaxqr.{part}" for part in parts))
    public = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert documented == public - set(modules)


@pytest.mark.stress
@pytest.mark.parametrize("page", ["README.md", "docs/survey.md"])
def test_a_page_runs_from_a_wheel(page, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxqr", source / "jaxqr")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", site, source], check=True
    )
    code = "\n".join([*_examples(ROOT / page), f"assert jaxqr.__file__.startswith({str(site)!r})"])
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
