"""Count, on a CPU, how much of a fit an accelerator would have to do one step after another.

A GPU returns to the host for the test of every `while` and `cond`: those are the *waits*. A loop
with a static trip count needs no test. The *trips* are the passes through all loop bodies, static
or not. Both are counted in the program as JAX traces it for a GPU, so they are a model, not a time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

import jaxqr
from experiments import datasets, reporting, workloads
from experiments.measuring import planned_for
from experiments.workloads import LEVELS, two_effects
from jaxqr.penalties import ElasticNet, GroupLasso

# The parameter that holds the body of each kind of call.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_NO_LOOPS = ("reduce", "scatter")
# A GPU's libraries take a batch of these one matrix at a time, so each matrix counts as a trip.
_UNBATCHED = ("qr", "svd", "eigh")


class Depth(NamedTuple):
    waits: Any = 0
    trips: Any = 0

    def plus(self, waits: int = 0, trips: int = 0) -> "Depth":
        return Depth(self.waits + waits, self.trips + trips)


Counted = tuple[list[Array], Depth]


def count(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Depth]:
    """Run `function` as it is planned for a GPU. Return its result and its depth."""
    with planned_for("gpu"):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    zero = Depth(np.int32(0), np.int32(0))
    leaves, depth = jax.jit(partial(_evaluate, program))(jax.tree.leaves(arguments), zero)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), Depth(*map(int, depth))


def _evaluate(program: Any, inputs: Sequence[Array], depth: Depth) -> Counted:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def values(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        kind, operands = step.primitive, values(step.invars)
        if kind.name in _CALLS:
            results, depth = _evaluate(step.params[_CALLS[kind.name]], operands, depth)
        elif kind.name in _CONTROL:
            results, depth = _CONTROL[kind.name](step.params, operands, depth)
        else:
            # A reduction's or a scatter's body holds no loop. Any other body would go uncounted.
            if any(core.jaxprs_in_params(step.params)) and not kind.name.startswith(_NO_LOOPS):
                raise NotImplementedError(f"The loops inside {kind.name} cannot be counted.")
            if kind.name in _UNBATCHED:
                depth = depth.plus(trips=math.prod(operands[0].shape[:-2]))
            found = kind.bind(*operands, **kind.get_bind_params(step.params))
            results = found if kind.multiple_results else [found]
        known.update(zip(step.outvars, results, strict=True))
    return values(jaxpr.outvars), depth


def _cond(params: dict[str, Any], operands: list[Array], depth: Depth) -> Counted:
    branches = [partial(_evaluate, branch) for branch in params["branches"]]
    # A choice by platform is made before the program is compiled. Its last branch is a GPU's.
    if params.get("branches_platforms"):
        return branches[-1](operands[1:], depth)
    return lax.switch(operands[0], branches, operands[1:], depth.plus(waits=1))


def _while(params: dict[str, Any], operands: list[Array], depth: Depth) -> Counted:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tests(carry: list[Array]) -> Array:
        return _evaluate(params["cond_jaxpr"], operands[:first] + carry, depth)[0][0]

    def trip(state: Counted) -> Counted:
        carry, depth = state
        moved, depth = _evaluate(params["body_jaxpr"], operands[first:second] + carry, depth)
        # Under `vmap` there is a test for each member, and those that have ended stay as they are.
        goes_on = tests(carry)
        flags = [goes_on.reshape(goes_on.shape + (1,) * (a.ndim - goes_on.ndim)) for a in moved]
        return list(map(jnp.where, flags, moved, carry)), depth.plus(waits=1, trips=1)

    start = operands[second:], depth.plus(waits=1)
    return lax.while_loop(lambda state: tests(state[0]).any(), trip, start)


def _scan(params: dict[str, Any], operands: list[Array], depth: Depth) -> Counted:
    # JAX 0.10 gives the numbers of constants and carried values, and later versions their trees.
    if "ft_in" in params:
        n_constants, n_carried, _ = (len(each.vals) for each in params["ft_in"].unpack())
    else:
        n_constants, n_carried = params["num_consts"], params["num_carry"]
    constants, rest = operands[:n_constants], operands[n_constants:]

    def trip(state: Counted, items: list[Array]) -> tuple[Counted, list[Array]]:
        results, depth = _evaluate(params["jaxpr"], constants + state[0] + items, state[1])
        return (results[:n_carried], depth.plus(trips=1)), results[n_carried:]

    (carry, depth), stacked = lax.scan(
        trip, (rest[:n_carried], depth), rest[n_carried:], params["length"], params["reverse"]
    )
    return carry + stacked, depth


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}


def _real(name: str, *, is_y_centred: bool = True) -> tuple[np.ndarray, np.ndarray]:
    X, y, _ = datasets.load(name)
    return workloads.standardised(X).astype(np.float32), (y - is_y_centred * y.mean()).astype(
        np.float32
    )


_path, _wide = partial(jaxqr.path, tau=0.5), partial(two_effects, 100, 2000)
JOBS: dict[str, tuple[Callable[..., jaxqr.Solution], Callable[[], tuple]]] = {
    "path": (_path, _wide),
    "nine levels": (partial(jaxqr.solve, tau=LEVELS, lam=5.0), _wide),
    "nine paths": (partial(_path, tau=LEVELS), _wide),
    "riboflavin": (_path, partial(_real, "riboflavin")),
    "eyedata_wide": (_path, partial(_real, "eyedata_wide")),
    # At the last few λ, no float32 is near enough to the intercept for the fit to converge.
    "eyedata_wide, y as given": (_path, partial(_real, "eyedata_wide", is_y_centred=False)),
    "tall path": (_path, partial(two_effects, 20_000, 30)),
    "smoothed": (partial(_path, smoothing=0.3), _wide),
    "elastic net": (partial(_path, penalty=ElasticNet(0.5)), _wide),
    "groups": (partial(_path, penalty=GroupLasso(np.arange(2000) // 5)), _wide),
}


def _rows(names: Sequence[str]) -> Iterator[list[Any]]:
    for name in names:
        function, data = JOBS[name]
        fits, depth = count(function, *data())
        yield [name, *depth, int(fits.n_iter.max()), f"{fits.converged.sum()} of {fits.gap.size}"]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--jobs", nargs="*", choices=JOBS, default=JOBS)
    arguments = parser.parse_args(argv)
    header = ["job", "waits", "trips", "most iterations", "converged"]
    reporting.publish(reporting.table(header, _rows(arguments.jobs)), arguments.out / "depth.md")


if __name__ == "__main__":
    main()
