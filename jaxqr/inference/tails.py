"""Tails of the F and t distributions: SciPy's for known values, which saves a compilation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxqr.boundary.running.tracing import host_or_jax

Degrees = Array | int

# Beyond this many degrees of freedom, a χ² approximation is more accurate than JAX's incomplete
# beta function. The key is the bytes in a number.
_MANY_DEGREES = {4: 500, 8: 200_000}
# The logarithms of the least and the greatest critical value.
_BRACKET = (-20.0, 40.0)


def _f_tail_on_host(statistic: Array, above: Degrees, below: Degrees) -> Array:
    from scipy.special import fdtrc

    return fdtrc(*(np.asarray(a, float) for a in (above, below, statistic))).astype(statistic.dtype)


def _f_tail(statistic: Array, above: Degrees, below: Degrees) -> Array:
    """Return P(F > statistic), with these degrees of freedom in the numerator and denominator."""
    above, below = lax.stop_gradient([jnp.asarray(a, statistic.dtype) for a in (above, below)])
    odds = above * statistic / below
    exact = special.betainc(below / 2, above / 2, 1 / (1 + odds))
    # Bartlett's correction leaves an error of the order of (above / below)².
    limit = special.gammaincc(above / 2, (below + above / 2 - 1) * jnp.log1p(odds) / 2)
    return jnp.where(below > _MANY_DEGREES[statistic.dtype.itemsize] * above**0.5, limit, exact)


def _t_critical_on_host(level: Array, df: Array) -> Array:
    from scipy.special import stdtrit

    return stdtrit(np.asarray(df, float), (1 + np.asarray(level, float)) / 2).astype(df.dtype)


def _t_critical(level: Array, df: Array) -> Array:
    """Return the t for which P(|T| ≤ t) is `level`, by bisection on its logarithm."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_short = _f_tail(jnp.exp(2 * middle), 1, df) > 1 - level
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    start = jnp.full_like(df, _BRACKET[0]), jnp.full_like(df, _BRACKET[1])
    root = jnp.exp(lax.fori_loop(0, 4 + jnp.finfo(df.dtype).nmant, halve, start)[1])
    return jnp.where((level > 0) & (level < 1), root, jnp.nan)


f_tail = host_or_jax(_f_tail_on_host, _f_tail)
t_critical = host_or_jax(_t_critical_on_host, _t_critical)
