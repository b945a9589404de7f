"""From a kernel's jaxpr to a program on single entries.

An iteration stays a loop, which each member leaves when it has converged. Both sides of a branch
are computed. A kernel is left as it is if it has any operation that is not listed here, or one in a
form that `forms` does not list.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive

from jaxqr._lanes.products import summed
from jaxqr._target import policy, thresholds
from jaxqr._transform.entrywise import forms, scalars
from jaxqr._transform.entrywise.moves import MOVES
from jaxqr._transform.entrywise.scalars import (
    Entries,
    Entry,
    Node,
    Program,
    Unfit,
    boxed,
    constant,
    flat,
    is_known,
    unknown,
)
from jaxqr._transform.layouts import Kernel, Shapes

# NumPy works these out at once if their operands are known integers or masks.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "sign": np.sign},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "max": np.maximum, "min": np.minimum},
    "convert_element_type": np.asarray,
}

# All the operations that act on each entry by itself.
_ELEMENTWISE = {
    *_FOLDED,
    *("select_n", "abs", "clamp", "div", "xor", "is_finite", "floor", "ceil", "round"),
    *("bitcast_convert_type", "shift_left", "shift_right_arithmetic"),
    *("complex", "conj", "real", "imag", "integer_pow", "pow", "square", "sqrt", "rsqrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic"),
}

# The operation by which each reduction combines its terms.
_REDUCTIONS = {
    **{"reduce_sum": lax.add_p, "reduce_prod": lax.mul_p, "reduce_and": lax.and_p},
    **{"reduce_max": lax.max_p, "reduce_min": lax.min_p, "reduce_or": lax.or_p},
}


def _argmax(x: Array, axes: Sequence[int], index_dtype: Any) -> Array:
    """`lax.argmax` by comparisons. As there, a NaN is larger than any number."""
    top, *others = jnp.unstack(x, axis=axes[0])
    best = jnp.zeros(top.shape, index_dtype)
    for i, term in enumerate(others, 1):
        top, best = lax.max(top, term), jnp.where(~jnp.isnan(top) & ~(term <= top), i, best)
    return best


# Operations that are traced in terms of the others.
_REWRITTEN: dict[str, Callable[..., Array]] = {
    "add_any": lax.add,
    "argmax": _argmax,
    "argmin": lambda x, **p: _argmax(-x if x.dtype.kind == "f" else ~x, **p),
    "jaxqr_product": summed,
}


class _Interpreter:
    """Its methods take and return arrays of entries. Equal operations are recorded only once."""

    def __init__(self) -> None:
        self.recorded: dict[Any, Node] = {}

    def scalar(self, primitive: Primitive, dtype: np.dtype, xs: Sequence[Entry], p: Any) -> Entry:
        """One operation on the entries ``xs``, whose result has this dtype."""
        keys = tuple((x.dtype, x.tobytes()) if is_known(x) else x for x in xs)
        if primitive is lax.select_n_p and (is_known(xs[0]) or len(set(keys[1:])) == 1):
            return xs[np.clip(1 + int(xs[0]), 1, len(xs) - 1)] if is_known(xs[0]) else xs[1]
        if primitive in (lax.rem_p, lax.div_p) and dtype.kind in "iu" and xs[1] == 0:
            raise Unfit  # NumPy's answer is not XLA's, and XLA may crash while it folds constants
        if primitive.name in _FOLDED and all(is_known(x) and x.dtype.kind in "bi" for x in xs):
            return dtype.type(_FOLDED[primitive.name](*xs))
        key = primitive, keys, *p.values()
        if key not in self.recorded:
            function = functools.partial(primitive.bind, **p)
            self.recorded[key] = Node(function, xs, policy.operations_for(dtype))
        return self.recorded[key]

    def each(self, primitive: Primitive, dtype: np.dtype, *arrays: Entries, **p: Any) -> Entries:
        together = np.broadcast(*arrays)
        return boxed((self.scalar(primitive, dtype, xs, p) for xs in together), together.shape)

    def reduce(self, combine: Primitive, x: Entries, axes: Sequence[int], result: Any) -> Entries:
        x = np.moveaxis(x, axes, range(len(axes)))
        terms = [x[(*i, ...)] for i in np.ndindex(x.shape[: len(axes)])]
        if terms:
            return functools.reduce(functools.partial(self.each, combine, result.dtype), terms)
        if combine is not lax.add_p and result.size:
            raise Unfit
        return constant(np.zeros(result.shape, result.dtype))

    def scan(self, p: Any, arrays: Sequence[Entries], results: Sequence[Any]) -> list[Entries]:
        """An operand or a result is scanned over if it has one more axis than in the body."""
        body = p["jaxpr"]
        whole = [x for x, v in zip(arrays, body.in_avals, strict=True) if x.ndim == v.ndim]
        carried = sum(y.ndim == v.ndim for y, v in zip(results, body.out_avals, strict=True))
        fixed, state = whole[: len(whole) - carried], whole[len(whole) - carried :]
        outputs = [np.empty(y.shape, object) for y in results[carried:]]
        for i in range(p["length"])[:: -1 if p["reverse"] else 1]:
            found = self.run(body, [*fixed, *state, *(x[i, ...] for x in arrays[len(whole) :])])
            state = found[:carried]
            for output, y in zip(outputs, found[carried:], strict=True):
                output[i, ...] = y
        return state + outputs

    def iterate(self, p: Any, arrays: Sequence[Entries]) -> list[Entries]:
        """What the loop only reads enters it as arrays, since a fusion can have few operands."""
        tests, count = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        outside, inside, given = [], [], []
        for x in arrays[:count]:
            nodes = list(dict.fromkeys(entry for entry in x.flat if not is_known(entry)))
            if nodes:
                outside.append(Node(scalars.vector, nodes))
                inside.append(Node())
                parts = dict(zip(nodes, inside[-1].parts(len(nodes)), strict=True))
                x = boxed((parts.get(entry, entry) for entry in x.flat), x.shape)
            given.append(x)
        state = [unknown(x.shape) for x in arrays[count:]]
        inputs = inside + flat(state)
        test = Program(inputs, flat(self.run(p["cond_jaxpr"], given[:tests] + state)))
        step = Program(inputs, flat(self.run(p["body_jaxpr"], given[tests:] + state)))
        last = iter(scalars.loop(test, step, outside, flat(arrays[count:])))
        return [boxed(last, x.shape) for x in state]

    def apply(self, equation: Any, arrays: list[Entries]) -> Entries | list[Entries]:
        primitive, name, p = equation.primitive, equation.primitive.name, equation.params
        operands, results = ([v.aval for v in vs] for vs in (equation.invars, equation.outvars))
        if name in MOVES:
            return MOVES[name](p, *arrays)
        if name == "convert_element_type" and operands[0].dtype == results[0].dtype:
            return arrays[0]
        if name in _ELEMENTWISE:
            return self.each(primitive, results[0].dtype, *arrays, **p)
        if name in _REDUCTIONS:
            return self.reduce(_REDUCTIONS[name], arrays[0], p["axes"], results[0])
        if name in _REWRITTEN:
            rewritten = jax.make_jaxpr(functools.partial(_REWRITTEN[name], **p))
            return self.run(rewritten(*operands), arrays)
        if name in ("jit", "custom_jvp_call"):
            return self.run(p["jaxpr" if name == "jit" else "call_jaxpr"], arrays)
        if name == "custom_linear_solve":
            *before, count, _ = p["const_lengths"]
            constants = arrays[sum(before) :][:count]
            return self.run(p["jaxprs"].solve, constants + arrays[sum(p["const_lengths"]) :])
        if name == "cond":
            sides = zip(results, *(self.run(f, arrays[1:]) for f in p["branches"]), strict=True)
            return [self.each(lax.select_n_p, y.dtype, arrays[0], *xs) for y, *xs in sides]
        if name == "scan":
            return self.scan(p, arrays, results)
        if name == "while":
            return self.iterate(p, arrays)
        raise Unfit(name)

    def run(self, jaxpr: Any, arrays: Sequence[Entries]) -> list[Entries]:
        if not forms.is_tested(jaxpr):
            raise Unfit
        values = dict(zip(jaxpr.invars, arrays, strict=True))
        values.update(zip(jaxpr.constvars, map(constant, jaxpr.consts), strict=True))

        def read(v: Any) -> Entries:
            aval = v.aval
            return constant(np.asarray(v.val, aval.dtype)) if isinstance(v, Literal) else values[v]

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            results = results if isinstance(results, list) else [results]
            if [y.shape for y in results] != [v.aval.shape for v in equation.outvars]:
                raise Unfit  # such as a bitcast that splits each number
            values.update(zip(equation.outvars, results, strict=True))
            if len(self.recorded) > thresholds.RECORDED_OPERATIONS:
                raise Unfit
        return list(map(read, jaxpr.outvars))


def _assembled(numbers: Iterator[Any], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array of the next so many numbers."""
    own = list(itertools.islice(numbers, math.prod(shape)))
    return scalars.vector(*own).reshape(shape) if own else jnp.zeros(shape, dtype)


def entry_by_entry(kernel: Kernel, operands: Shapes) -> Kernel | None:
    """The kernel for one member, with no lane axis; or None if it would be too slow to compile."""
    one_lane = [jax.ShapeDtypeStruct((*x.shape, 1), x.dtype) for x in operands]
    jaxpr = jax.make_jaxpr(functools.partial(kernel))(*one_lane)  # anew for each backend
    inputs = [unknown(x.shape) for x in one_lane]
    try:
        program = Program(flat(inputs), flat(_Interpreter().run(jaxpr, inputs)))
    except Unfit:
        return None
    if program.cost > thresholds.ENTRYWISE_OPERATIONS:
        return None

    def fused(*arrays: Array) -> list[Array]:
        found = iter(program(*(x for a in arrays for x in jnp.unstack(a.ravel()))))
        return [_assembled(found, y.shape[:-1], y.dtype) for y in jaxpr.out_avals]

    return fused
