"""Checks of the arguments that put conditions on x: ``constraints`` and ``bounds``."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._transform import arguments


def _check_pair(name: str, pair: Any, meaning: str) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"`{name}` got a {type(pair).__name__}. Pass a pair {meaning}.")


def check_constraints(constraints: Any, a: Array, b: Array) -> tuple[dict[str, Any], bool]:
    """C and d as matrices, or None; and whether d was a vector."""
    if constraints is None:
        return {"constraints[0]": None, "constraints[1]": None}, True
    _check_pair("constraints", constraints, "(c, d), which means c @ x = d")
    c, n = arguments.array("constraints[0]", constraints[0]), a.shape[-1]
    if c.ndim < 2 or c.shape[-1] != n:
        raise ValueError(
            f"`constraints[0]` got shape {c.shape}, but `a` has {n} columns. Pass a matrix "
            f"(..., p, {n}) with a row for each constraint; a single one is c[None]."
        )
    reason = f"`constraints[0]` has shape {c.shape}"
    d, vector = arguments.columns("constraints[1]", constraints[1], c.shape[-2], reason)
    if len({b.shape[-1], d.shape[-1]} - {1}) > 1:
        raise ValueError(
            f"`constraints[1]` has {d.shape[-1]} columns and `b` has {b.shape[-1]}. "
            f"Pass as many of each, or one for all."
        )
    return {"constraints[0]": c, "constraints[1]": d}, vector


def check_bounds(bounds: Any, n: int) -> dict[str, arguments.Real]:
    """Both bounds, with an entry for each column."""
    _check_pair("bounds", bounds, "(low, high), which means low <= x <= high")
    found = {}
    for i, (given, default) in enumerate(zip(bounds, (-jnp.inf, jnp.inf), strict=True)):
        name = f"bounds[{i}]"
        x = arguments.real(name, default if given is None else given).value
        assert x is not None
        if x.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"`{name}` got shape {x.shape}, but `a` has {n} columns. Pass a number, or one for "
                f"each column: ({n},) or (..., {n})."
            )
        found[name] = arguments.Real(jnp.broadcast_to(x, (*x.shape[:-1], n)), 1)
    return found


def check_real(matrices: Mapping[str, Any], user: str) -> None:
    for name, x in matrices.items():
        if x is not None and jnp.iscomplexobj(x := arguments.array(name, x)):
            raise TypeError(f"`{name}` got dtype {x.dtype}. Pass real numbers, which {user} needs.")


def refuse(name: str, others: dict[str, bool]) -> None:
    """Raise if any of the ``others`` was given beside the argument of this name."""
    for other, is_given in others.items():
        if is_given:
            raise ValueError(f"`{name}` cannot be combined with `{other}`. Pass only one of them.")
