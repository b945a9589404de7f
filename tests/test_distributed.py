"""Rows sharded over four CPU devices, against one device."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqr
from tests.support.differences import assert_close, check_derivatives, inexact
from tests.support.matrices import dense, grid, of_rank
from tests.support.meshes import cpu_mesh

pytestmark = pytest.mark.usefixtures("unoptimised")

SHAPES = [(24, 3), (8, 5), (4, 6), (8192, 3)]


def placement(kind="Explicit"):
    mesh = cpu_mesh((4,), ("rows",), axis_types=(getattr(AxisType, kind),))
    return {"mesh": mesh, "axis_name": "rows"}


def sharded(where, *arrays):
    return jax.device_put(arrays, NamedSharding(where["mesh"], PartitionSpec("rows")))


def with_gradient(function):
    def both(*args):
        def loss(*args):
            results = function(*args)
            return sum(jnp.sin(y.real + y.imag).sum() for y in inexact(results)), results

        return jax.grad(loss, tuple(range(len(args))), has_aux=True)(*args)

    return jax.jit(both)


def inspected(function, where, args, n):
    """The compiled program, checked to send nothing larger than the stacked triangles."""
    with jax.set_mesh(where["mesh"]):
        program = with_gradient(function).lower(*args).compile()
    pattern = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\("
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(pattern, program.as_text())))
    assert 0 < max(math.prod(map(int, shape.split(","))) for shape in shapes) <= 4 * n * (n + 1)
    return program


@pytest.mark.parametrize(
    ("shape", "kind"), grid(SHAPES, ["Explicit", "Auto"], quick=[((8, 5), "Explicit")])
)
def test_qr(rng, shape, kind):
    a, where = dense(rng, shape, "complex128"), placement(kind)
    args = sharded(where, a)
    found = inspected(functools.partial(jaxqr.distributed.qr, **where), where, args, shape[1])(
        *args
    )
    assert_close(found, with_gradient(jaxqr.qr)(a))
    q, r = found[1]
    assert q.addressable_shards[0].data.shape[0] == shape[0] // 4
    assert r.is_fully_replicated
    assert_close(jaxqr.distributed.qr(a, "r", **where), r)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        pytest.param((24, 3), "Explicit"),
        pytest.param((8, 5), "Auto", marks=pytest.mark.wide),
        pytest.param((4, 6), "Explicit", marks=pytest.mark.wide),
        pytest.param((8192, 3), "Auto", marks=pytest.mark.wide),
    ],
)
def test_lstsq(rng, shape, kind):
    def fit(solve, a, b, w, ridge):
        return solve(a, b, weights=w, ridge=ridge)

    where, b, w = placement(kind), dense(rng, shape[:1]), rng.random(shape[0]) + 0.1
    ours = functools.partial(fit, functools.partial(jaxqr.distributed.lstsq, **where))
    single = with_gradient(functools.partial(fit, jaxqr.lstsq))
    run = None
    for a, ridge in [(dense(rng, shape), 0.5), (of_rank(rng, shape, 2), 0.0)]:
        args = (*sharded(where, a, b, w), np.float64(ridge))
        run = run or inspected(ours, where, args, shape[1])
        assert_close(run(*args), single(a, b, w, np.float64(ridge)), 1e-8)


@pytest.mark.wide
def test_second_derivatives_and_batches(rng):
    where = placement("Auto")

    def both(a, b, w):
        fit = jaxqr.distributed.lstsq(a, b, weights=w * w, ridge=w[0] ** 2, **where)
        return fit, jaxqr.distributed.qr(a, **where)

    check_derivatives(both, (dense(rng, (2, 8, 3)), dense(rng, (8,)), dense(rng, (8,))), order=2)


@pytest.mark.parametrize(
    ("rows", "change", "error", "message"),
    [
        (8, {"axis_name": "batch"}, ValueError, "`axis_name` got 'batch'.*'rows'"),
        (8, {"mesh": 4}, TypeError, "`mesh` got a int.*make_mesh"),
        (7, {}, ValueError, "`a` has 7 rows.*Add 1 zero rows"),
    ],
)
def test_a_mesh_that_does_not_fit(rows, change, error, message):
    with pytest.raises(error, match=message):
        jaxqr.distributed.qr(np.ones((rows, 2)), **placement() | change)


@pytest.mark.wide
def test_plain_functions_accept_a_matrix_with_sharded_rows(rng):
    a, where = dense(rng, (8, 3)), placement()

    def everything(a):
        q, r = jaxqr.qr(a, method="cgs")
        return r, jaxqr.lstsq(a, a[:, 0]).x, jaxqr.qr_delete(q, r, 0)

    assert_close(everything(*sharded(where, a)), everything(a))
    a = dense(rng, (2048, 2))
    assert_close(jaxqr.svdvals(*sharded(where, a)), np.linalg.svdvals(a))
