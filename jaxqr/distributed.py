"""QR and least squares of one tall matrix whose rows are sharded over a mesh axis.

Each device reduces its own rows to a triangle or a Gram matrix. Only those, of about n by n, cross
between devices, in derivatives as well.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxqr._lanes.indexing import window
from jaxqr._lanes.products import matmul
from jaxqr._lanes.shards import Shards
from jaxqr._lstsq import solve
from jaxqr._lstsq.api import LstsqResult, as_solution, check_parameters, check_system
from jaxqr._qr import factorizations
from jaxqr._qr.api import QRResult, as_result
from jaxqr._qr.derivatives import QR_RULE
from jaxqr._transform import arguments
from jaxqr._transform.operation import Operation

__all__ = ["lstsq", "qr"]

AxisName = str | tuple[str, ...]


def _check_mesh(mesh: Mesh, axis_name: AxisName, a: Array) -> None:
    if not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(
            f"`mesh` got a {type(mesh).__name__}. Pass a jax.sharding.Mesh, "
            f'such as jax.make_mesh((jax.device_count(),), ("rows",)).'
        )
    devices = 1
    for name in axis_name if isinstance(axis_name, tuple) and axis_name else (axis_name,):
        arguments.option("axis_name", name, mesh.axis_names)
        devices *= mesh.shape[name]
    if extra := -a.shape[-2] % devices:
        raise ValueError(
            f"`a` has {a.shape[-2]} rows, which the {devices} devices along {axis_name!r} "
            f"do not divide. Add {extra} zero rows, which change neither R nor a solution."
        )


def _placed(x: Array, mesh: Mesh, spec: PartitionSpec) -> Array:
    types = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    if all(kind == AxisType.Auto for kind in types.values()):
        return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, spec))
    names = jax.tree.leaves(tuple(spec))
    explicit = tuple(name for name in names if types[name] == AxisType.Explicit)
    return jax.reshard(x, NamedSharding(mesh, PartitionSpec(explicit or None) if names else spec))


def _on_shards(
    function: Callable[..., Sequence[Array]],
    args: Sequence[Any],
    split_in: Sequence[bool],
    split_out: Sequence[bool],
    mesh: Mesh,
    axis_name: AxisName,
) -> Sequence[Array]:
    """Run ``function`` on each device's rows. The flags mark the arrays that are split."""
    m, n = args[0].shape
    # A wide matrix is smaller than the triangle that would stand for it, so it is sent whole.
    shards = Shards(axis_name if m >= n > 0 else None)

    def specs(flags: Sequence[bool], name: AxisName | None) -> tuple[PartitionSpec, ...]:
        return tuple(PartitionSpec(name) if flag and name else PartitionSpec() for flag in flags)

    in_specs = specs(split_in, shards.axis_name)
    results = jax.shard_map(
        lambda *xs: tuple(function(*xs, shards=shards)),
        mesh=mesh,
        in_specs=in_specs,
        out_specs=specs(split_out, shards.axis_name),
        check_vma=False,
    )(*(None if x is None else _placed(x, mesh, s) for x, s in zip(args, in_specs, strict=True)))
    if shards.axis_name:
        return results
    return [_placed(y, mesh, s) for y, s in zip(results, specs(split_out, axis_name), strict=True)]


@overload
def qr(
    a: ArrayLike, mode: Literal["reduced"] = ..., *, mesh: Mesh, axis_name: AxisName
) -> QRResult: ...
@overload
def qr(a: ArrayLike, mode: Literal["r"], *, mesh: Mesh, axis_name: AxisName) -> Array: ...
def qr(a: ArrayLike, mode: str = "reduced", *, mesh: Mesh, axis_name: AxisName) -> QRResult | Array:
    """`jaxqr.qr` with the rows of ``a`` and of Q sharded over ``axis_name``, and R replicated.

    ``mode`` is "reduced" or "r". The number of devices along the axis must divide that of the rows.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    >>> print(jaxqr.distributed.qr(jnp.ones((16, 1)), "r", mesh=mesh, axis_name="rows"))
    [[4.]]
    """
    arguments.option("mode", mode, ("reduced", "r"))
    a = arguments.matrix("a", a)
    _check_mesh(mesh, axis_name, a)
    return as_result(arguments.call(_qr, {"a": a}, mode=mode, mesh=mesh, axis_name=axis_name))


def _join(a: Array, shards: Shards, q: Array, r: Array) -> tuple[Array, Array]:
    """Q and R of all the rows from each device's own: one level of TSQR. The rule reads A."""
    top, whole = factorizations.reduced_factors(shards.stack(r))
    return matmul(q, window(top, shards.first_row(len(r)), len(r))), whole


_joined = Operation(
    _join,
    lambda a, *_: (a, jnp.zeros((a.shape[1],) * 2, a.dtype)),
    QR_RULE,
)


def _qr(a: Array, mode: str, mesh: Mesh, axis_name: AxisName) -> Sequence[Array]:
    def local(a: Array, shards: Shards) -> Sequence[Array]:
        if shards.axis_name is None:
            return factorizations.qr(a, mode, "auto")
        factors = factorizations.qr(jax.lax.stop_gradient(a), "reduced", "auto")
        return _joined(a, shards, *factors, wanted=(1,) if mode == "r" else ())

    split = [False] if mode == "r" else [True, False]
    return _on_shards(local, [a], [True], split, mesh, axis_name)


def lstsq(
    a: ArrayLike,
    b: ArrayLike,
    rcond: ArrayLike | None = None,
    *,
    mesh: Mesh,
    axis_name: AxisName,
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
) -> LstsqResult:
    """`jaxqr.lstsq` with the rows of ``a``, ``b`` and ``weights`` sharded over ``axis_name``.

    The results are replicated. The number of devices along the axis must divide that of the rows.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    >>> a, b = jnp.ones((16, 1)), jnp.arange(16)
    >>> fit = jaxqr.distributed.lstsq(a, b, mesh=mesh, axis_name="rows")
    >>> print(jnp.array_str(fit.x, precision=3))
    [7.5]
    """
    matrices, vector = check_system(a, b)
    reals = check_parameters(matrices["a"].shape[-2], weights, ridge, rcond=rcond)
    _check_mesh(mesh, axis_name, matrices["a"])
    return as_solution(
        arguments.call(_lstsq, matrices, reals, mesh=mesh, axis_name=axis_name), vector
    )


def _lstsq(*args: Array | None, mesh: Mesh, axis_name: AxisName) -> Sequence[Array]:
    split = [True, True, True, False, False]  # a, b, weights, ridge, rcond
    return _on_shards(solve.lstsq, args, split, [False] * 3, mesh, axis_name)
