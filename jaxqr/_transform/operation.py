"""Derivative plumbing: a kernel and its hand-written rules become a transformable function.

`jax.custom_vjp` has no forward mode, and `jax.custom_jvp` leaves reverse mode to JAX. To run both
of our rules there are two primitives. One runs the kernel. Its JVP binds the other, a linear map
whose body is our JVP and whose transpose is our VJP. Higher derivatives differentiate those two
bodies, never the kernel.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxqr._transform.placement import placed_alike
from jaxqr._transform.primitive import Shapes, core_shapes, kernel_primitive, numpy_semantics

Arrays = Sequence[Array]
Formula = Callable[[Any, Any, Any], Any]
Body = Callable[[Arrays, Arrays], Arrays]


class Rule(NamedTuple):
    """The derivative of the first ``outputs`` results of a kernel, in lane layout.

    ``jvp(args, results, tangents)`` gives the tangents of those results, and ``vjp(args, results,
    cotangents)`` is its adjoint under ⟨X, Y⟩ = Re tr(XᴴY); without one, JAX transposes ``jvp``.
    Formulas that read results with no derivative cannot be differentiated themselves: ``again``
    then holds equivalent ones that can.
    """

    outputs: int
    jvp: Formula
    vjp: Formula | None = None
    again: "Rule | None" = None


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """A kernel in lane layout, callable on one problem under any JAX transformation.

    If the rule needs more than ``kernel`` returns, ``full`` returns the same results and then the
    rest; it runs only under differentiation. A kernel made of products alone needs no rule.
    Arguments are pytrees of arrays. For ``columns``, see `Program`.
    """

    kernel: Callable[..., Arrays]
    rule: Rule | None = None
    full: Callable[..., Arrays] | None = None
    columns: tuple[int, tuple[int, ...]] | None = None

    def __call__(self, *args: Any) -> list[Array]:
        operands, structure = jax.tree.flatten(args)
        return _kernel_p.bind(*placed_alike(operands), program=_Call(self, structure), ndim=0)


@dataclasses.dataclass(frozen=True)
class _Call:
    """An operation on a flat list of operands."""

    operation: Operation
    structure: Any
    full: bool = False

    @property
    def columns(self) -> tuple[int, tuple[int, ...]] | None:
        return self.operation.columns

    def run(self, *operands: Array) -> Arrays:
        kernel = (self.full and self.operation.full) or self.operation.kernel
        return list(kernel(*self.structure.unflatten(operands)))

    def results(self, operands: Shapes) -> Shapes:
        return _result_shapes(self, operands)


@functools.lru_cache(maxsize=256)
def _result_shapes(call: _Call, operands: Shapes) -> Shapes:
    def run() -> (
        Arrays
    ):  # made in here, the operands are on the same mesh as the kernel's constants
        return call.run(*(jnp.zeros(x.shape, x.dtype) for x in operands))

    with numpy_semantics():
        return core_shapes(jax.eval_shape(run), 0)


class _Pair(NamedTuple):
    """A linear map and its transpose, each a function of ``(fixed, linear)`` operands."""

    forward: Body
    backward: Body


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """A linear map between ``inputs`` and ``outputs``, with coefficients in fixed operands.

    Only the inputs listed in ``given`` are passed, the rest being zero, and only the outputs listed
    in ``wanted`` are returned. ``smooth`` is the form of ``pair`` to differentiate.
    """

    pair: _Pair
    smooth: _Pair
    fixed: Shapes
    inputs: Shapes
    outputs: Shapes
    given: Sequence[int]
    wanted: Sequence[int]
    columns: None = None

    def run(self, *operands: Array) -> Arrays:
        fixed, linear = operands[: len(self.fixed)], operands[len(self.fixed) :]
        lanes = fixed[0].shape[len(self.fixed[0].shape) :]
        zeros = [jnp.zeros(x.shape + lanes, x.dtype) for x in self.inputs]
        outputs = self.pair.forward(fixed, _replace(zeros, self.given, linear))
        return [_cast(outputs[i], self.outputs[i].dtype) for i in self.wanted]

    def results(self, operands: Shapes) -> Shapes:
        return tuple(self.outputs[i] for i in self.wanted)


def _replace(values: Sequence[Any], positions: Sequence[int], new: Sequence[Any]) -> list[Any]:
    replacements = dict(zip(positions, new, strict=True))
    return [replacements.get(i, x) for i, x in enumerate(values)]


def _cast(x: Array, dtype: Any) -> Array:
    return (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype)


def _nonzero(tangents: Sequence[Any]) -> list[int]:
    return [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]


def _zero_tangents(values: Arrays) -> list[Any]:
    return [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]


def _rule_pair(rule: Rule, structure: Any) -> _Pair:
    """A rule as a linear map whose fixed operands are the arguments and then the results."""
    count = structure.num_leaves

    def forward(fixed: Arrays, tangents: Arrays) -> Arrays:
        args = structure.unflatten(fixed[:count])
        return list(rule.jvp(args, fixed[count:], structure.unflatten(tangents)))

    def backward(fixed: Arrays, cotangents: Arrays) -> Arrays:
        if rule.vjp is None:
            _, transposed = jax.vjp(functools.partial(forward, fixed), list(fixed[:count]))
            return transposed(list(cotangents))[0]
        # JAX's cotangents are the conjugates of the adjoint's.
        args = structure.unflatten(fixed[:count])
        adjoints = rule.vjp(args, fixed[count:], [c.conj() for c in cotangents])
        return [x.conj() for x in jax.tree.leaves(adjoints)]

    return _Pair(forward, backward)


def _differentiate(
    program: _Call | _Linear,
    operands: Arrays,
    tangents: Sequence[Any],
    moving: list[int],
    ndim: int,
) -> list[Array]:
    """The derivative of a body with no rule of its own, along the operands listed in ``moving``."""

    def linearized(transform: Callable[..., Any], fixed: Arrays, *args: Any) -> Any:
        def body(values: Arrays) -> Arrays:
            return program.run(*_replace(fixed, moving, values))

        return transform(body, [fixed[i] for i in moving], *args)

    def forward(fixed: Arrays, linear: Arrays) -> Arrays:
        return linearized(lambda f, x: jax.jvp(f, (x,), (list(linear),))[1], fixed)

    def backward(fixed: Arrays, linear: Arrays) -> Arrays:
        return linearized(lambda f, x: jax.vjp(f, x)[1](list(linear))[0], fixed)

    pair, fixed = _Pair(forward, backward), core_shapes(operands, ndim)
    inputs, outputs = tuple(fixed[i] for i in moving), program.results(fixed)
    linear = _Linear(pair, pair, fixed, inputs, outputs, range(len(inputs)), range(len(outputs)))
    return _linear_p.bind(*operands, *(tangents[i] for i in moving), program=linear, ndim=ndim)


def _kernel_jvp(
    operands: Arrays, tangents: Sequence[Any], program: _Call, ndim: int
) -> tuple[Arrays, Sequence[Any]]:
    rule, moving = program.operation.rule, _nonzero(tangents)
    results = _kernel_p.bind(*operands, program=dataclasses.replace(program, full=True), ndim=ndim)
    if rule is None:
        return results, _differentiate(program, operands, tangents, moving, ndim)

    inputs = core_shapes(operands, ndim)
    visible = results[: len(program.results(inputs))]
    linear = _Linear(
        pair=_rule_pair(rule, program.structure),
        smooth=_rule_pair(rule.again or rule, program.structure),
        fixed=core_shapes([*operands, *results], ndim),
        inputs=inputs,
        outputs=core_shapes(results[: rule.outputs], ndim),
        given=moving,
        wanted=range(min(rule.outputs, len(visible))),
    )
    moved = _linear_p.bind(
        *operands, *results, *(tangents[i] for i in moving), program=linear, ndim=ndim
    )
    return visible, [*moved, *_zero_tangents(visible[len(moved) :])]


def _linear_jvp(
    operands: Arrays, tangents: Sequence[Any], program: _Linear, ndim: int
) -> tuple[Arrays, Arrays]:
    count, terms = len(program.fixed), []
    if moving := _nonzero(tangents[count:]):
        same = dataclasses.replace(program, given=[program.given[i] for i in moving])
        linear = [tangents[count + i] for i in moving]
        terms.append(_linear_p.bind(*operands[:count], *linear, program=same, ndim=ndim))
    if moving := _nonzero(tangents[:count]):
        smooth = dataclasses.replace(program, pair=program.smooth)
        terms.append(_differentiate(smooth, operands, tangents, moving, ndim))
    results = _linear_p.bind(*operands, program=program, ndim=ndim)
    return results, [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _linear_transpose(
    cotangents: Sequence[Any], *operands: Any, program: _Linear, ndim: int
) -> list[Array | None]:
    count, present = len(program.fixed), _nonzero(cotangents)
    unknown = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    if not present:
        return [None] * len(operands)
    transposed = _Linear(
        pair=_Pair(*reversed(program.pair)),
        smooth=_Pair(*reversed(program.smooth)),
        fixed=program.fixed,
        inputs=program.outputs,
        outputs=program.inputs,
        given=[program.wanted[i] for i in present],
        wanted=[program.given[i - count] for i in unknown],
    )
    results = _linear_p.bind(
        *operands[:count], *(cotangents[i] for i in present), program=transposed, ndim=ndim
    )

    def unbroadcast(y: Array, like: Any) -> Array:
        y = y.sum([i for i in range(ndim) if like.shape[i] != y.shape[i]], keepdims=True)
        return (
            y
            if jax.typeof(y).sharding.spec == like.sharding.spec
            else jax.reshard(y, like.sharding)
        )

    summed = [unbroadcast(y, operands[i].aval) for i, y in zip(unknown, results, strict=True)]
    return _replace([None] * len(operands), unknown, summed)


_kernel_p = kernel_primitive("jaxqr_kernel")
_linear_p = kernel_primitive("jaxqr_derivative")
ad.primitive_jvps[_kernel_p] = _kernel_jvp
ad.primitive_jvps[_linear_p] = _linear_jvp
ad.primitive_transposes[_linear_p] = _linear_transpose
