"""Have jaxlib 0.10 compile each stretch of plain array operations as one CPU kernel.

It otherwise makes a kernel of every few operations. Under a user's `jit` each takes 40 ms to
compile, and in a pivot the calls between them cost as much as the arithmetic. XLA merges tiny loops
in this way itself; this file marks longer stretches with the same attribute. No value depends on
it. Later versions gain nothing, so it can go when Python 3.11 does.

XLA fails on a merged kernel that calls a library, talks to another device, or has an input that it
does not use. The rules below keep each of those out.
"""

import os
import re
from collections.abc import Callable
from functools import cache
from itertools import groupby
from math import prod
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.extend.core.primitives import closed_call_p

_PLAIN = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim clamp concatenate cond
    convert_element_type copy custom_jvp_call div dynamic_slice dynamic_update_slice eq exp gather
    ge gt integer_pow iota is_finite jit le log lt max min mul ne neg not optimization_barrier or
    pad pow reduce reduce_precision rem reshape scan select_n shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub tile transpose
    unstack while xor""".split()  # noqa: SIM905
)
_SUMS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])
# A library takes no sum of fewer terms, and no product of a matrix and a vector.
_SHORT_SUM = 1024
# A merged kernel copies what it would update in place, so it updates nothing larger.
_SHORT_COPY = 2**17


def with_merged_kernels(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` inside a trace for a CPU, with jaxlib 0.10."""
    chooses_libraries = re.search("ynn|xnn|dnn", os.environ.get("XLA_FLAGS", ""))
    if jax.device_count() > 1 or chooses_libraries:
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_merged(closed))())


def _merged(value: Any) -> Any:
    """Rewrite a jaxpr, or those among an equation's parameters."""
    if type(value) is tuple:
        return tuple(map(_merged, value))
    if not isinstance(value, core.ClosedJaxpr):
        return value
    jaxpr, equations = value.jaxpr, []
    if any(each.primitive is closed_call_p for each in jaxpr.eqns):
        return value  # It is merged already.
    uses = [*(each.invars for each in jaxpr.eqns), jaxpr.outvars]
    last_use = {var: place for place, used in enumerate(uses) for var in _variables(used)}
    is_plain = [*map(_is_plain, jaxpr.eqns), True]
    for place, equation in enumerate(jaxpr.eqns):
        # A library folds this into the product that follows.
        is_plain[place] &= equation.primitive.name != "transpose" or is_plain[place + 1]

    for merges, group in groupby(range(len(jaxpr.eqns)), is_plain.__getitem__):
        places = list(group)
        stretch = [jaxpr.eqns[place] for place in places]
        made = [var for each in stretch for var in each.outvars]
        if not merges:
            for each in stretch:
                params = {name: _merged(param) for name, param in each.params.items()}
                equations.append(each.replace(params=params))
        elif outputs := [var for var in made if last_use.get(var, -1) > places[-1]]:
            equations += _as_one_kernel(stretch, outputs, jaxpr.debug_info.with_unknown_names())
    return value.replace(jaxpr=jaxpr.replace(eqns=equations))


def _as_one_kernel(stretch: list[Any], outputs: list[Any], debug_info: Any) -> list[Any]:
    """No input may go unused, so the call returns them too, to a barrier.

    Another barrier hides those that are constants, which XLA would copy into the call.
    """
    made = {var for each in stretch for var in each.outvars}
    used = dict.fromkeys(var for each in stretch for var in _variables(each.invars))
    inputs = [var for var in used if var not in made]
    body = core.Jaxpr((), inputs, outputs + inputs, stretch, debug_info=debug_info)
    hidden, results, marked, spare = (
        [core.Var(var.aval) for var in each]
        for each in (inputs, outputs + inputs, outputs[:1], inputs)
    )
    (mark, barrier), call = _templates(), {"call_jaxpr": core.ClosedJaxpr(body, ())}
    return [
        *[barrier.replace(invars=inputs, outvars=hidden)] * bool(inputs),
        mark.replace(invars=hidden, outvars=results, primitive=closed_call_p, params=call),
        mark.replace(invars=results[:1], outvars=marked),
        barrier.replace(invars=marked + results[1:], outvars=outputs + spare),
    ]


def _is_plain(equation: Any) -> bool:
    name, shapes = equation.primitive.name, [var.aval.shape for var in equation.invars]
    if name == "dot_general" and sorted(map(len, shapes)) == [1, 2] and min(map(min, shapes)) > 1:
        return True
    if name in _SUMS or (name == "dot_general" and max(map(len, shapes)) == 1):
        return max(map(prod, shapes)) < _SHORT_SUM
    if name in ("while", "scan", "dynamic_update_slice") and any(
        var.aval.size > _SHORT_COPY for var in equation.outvars
    ):
        return False
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return name in _PLAIN and all(map(_is_plain, inner))


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


@cache
def _templates() -> list[Any]:
    """Return the equations of the attribute, and of a barrier."""

    def marked(value: jax.Array) -> jax.Array:
        value = set_xla_metadata(value, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(value)

    return jax.make_jaxpr(marked)(np.int32(0)).eqns
