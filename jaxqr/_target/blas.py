"""Triangular solves by the backend's own library, in calls that are safe on the CPU.

There a large call wakes the threads of OpenBLAS, which then slow XLA down, and a large batch of
solves can deadlock. `thresholds` has both limits.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._target import backend, thresholds


def _in_one_call(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """The operands are transposed, which puts them in the order that BLAS wants."""
    t, b = (jnp.moveaxis(x, (0, 1), (-1, -2)) for x in (t, b))
    x = lax.linalg.triangular_solve(t, b, lower=not lower, unit_diagonal=unit)
    return jnp.moveaxis(x, (-1, -2), (0, 1))


def _unthreaded_entries(b: Array) -> int:
    return thresholds.UNTHREADED_NUMBERS // (2 if jnp.iscomplexobj(b) else 1)


def may_deadlock() -> bool:
    return (target := backend.target.get()) is not None and target.may_deadlock


def fits_one_call(b: Array) -> bool:
    """Whether all these right-hand sides can be solved for at once."""
    return not backend.is_cpu() or b.ndim > 2 or b.size <= _unthreaded_entries(b)


def solve(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """T⁻¹ B. The CPU takes a few columns at a time, too few for BLAS or jaxlib to use threads."""
    n, k = b.shape[:2]
    at_once = functools.partial(_in_one_call, t, lower=lower, unit=unit)
    if fits_one_call(b) or k == 1:
        return at_once(b)
    calls = -(-k // max(_unthreaded_entries(b) // n, 1))
    groups = lax.pad(b.T, jnp.zeros((), b.dtype), [(0, -k % calls, 0), (0, 0, 0)])
    groups = groups.reshape(calls, -1, n)
    if n * groups.size * (3 if jnp.iscomplexobj(b) else 1) < thresholds.UNTHREADED_BATCH:
        x = _in_one_call(jnp.broadcast_to(t[..., None], (n, n, calls)), groups.T, lower, unit).T
    else:
        x = lax.map(lambda group: at_once(group.T).T, groups)
    return x.reshape(-1, n)[:k].T
