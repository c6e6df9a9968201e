"""A script's second run loads the first one's programs, and goes on to compile others."""

import pytest

from tests.processes import output_of

# Between them, these have each solver, dtype, kind of X and penalty.
QUICK = ["simplex float64 tall signs", "admm float32 wide net", "padmm float64 sparse groups"]
OTHERS = [
    "simplex float32 sparse lasso",
    "simplex float32 wide signs",
    "admm float64 tall groups",
    "admm float64 sparse net",
    "admm float32 tall lasso",
    "admm float32 sparse signs",
    "padmm float32 wide lasso",
    "padmm float64 small net",
]


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(case, marks=pytest.mark.stress) for case in OTHERS)]
)
def test_a_direct_call_and_then_jit_vmap_and_grad(case):
    first, second = (
        output_of("-W", "error", "-m", "tests.user_script", run, *case.split())
        for run in ("first", "second")
    )
    assert first == second != ""


def test_importing_changes_no_setting_and_loads_no_optional_package():
    code = """
import sys, jax
settings = dict(jax.config.values)
import jaxqr
print(jax.config.values == settings, {"sklearn", "matplotlib", "optax"} & set(sys.modules))
"""
    assert output_of("-W", "error", "-c", code) == "True set()\n"
