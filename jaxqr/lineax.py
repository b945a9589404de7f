"""`jaxqr.lstsq` as a solver for Lineax, and so for Optimistix. It needs ``jaxqr[lineax]``."""

import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lstsq import plan
from jaxqr._lstsq.problems import equations, factored
from jaxqr._lstsq.problems.factored import Factored
from jaxqr._transform import arguments

try:
    import lineax
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('jaxqr.lineax needs Lineax: install "jaxqr[lineax]".') from error

__all__ = ["Solver"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Space:
    """The pytrees on one side of an operator, and how they are laid out as vectors.

    An operator that mixes real and complex arrays is linear only over the reals. Its spaces are
    ``split``: each complex array is laid out as its real parts, and then its imaginary parts.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    split: bool

    @classmethod
    def of(cls, tree: Any, split: bool) -> "_Space":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves), split)

    def _halves(self) -> list[tuple[int, int]]:
        """For each array, its number of entries, and of imaginary parts that follow them."""
        sizes = zip(map(math.prod, self.shapes), self.dtypes, strict=True)
        return [(size, size * (self.split and dtype.kind == "c")) for size, dtype in sizes]

    @property
    def signs(self) -> np.ndarray:
        """−1 for the entries of a vector that are imaginary parts, and 1 for the others."""
        return np.concatenate([np.repeat([1, -1], halves) for halves in self._halves()])

    def ravel(self, tree: Any, dtype: np.dtype) -> Array:
        parts = []
        for x, (_, extra) in zip(self.structure.flatten_up_to(tree), self._halves(), strict=True):
            x = jnp.asarray(x).ravel()
            parts += [x.real, x.imag[:extra]] if self.split else [x]
        return jnp.concatenate([part.astype(dtype) for part in parts])

    def unravel(self, vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum(self._halves())[:-1])
        leaves = zip(parts[::2], parts[1::2], self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten(
            (lax.complex(x, y) if y.size else x).reshape(shape).astype(dtype)
            for x, y, shape, dtype in leaves
        )


def _matrix(operator: lineax.AbstractLinearOperator, solutions: _Space, sides: _Space) -> Array:
    """The matrix that does to the vectors of these spaces what the operator does to pytrees."""
    if not solutions.split:
        return operator.as_matrix()
    real = np.result_type(*(jnp.finfo(dtype).dtype for dtype in solutions.dtypes + sides.dtypes))
    columns = jax.vmap(lambda x: sides.ravel(operator.mv(solutions.unravel(x)), real), out_axes=1)
    return columns(jnp.eye(len(solutions.signs), dtype=real))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _State:
    """The operator's matrix, or factors: those of the matrix, or if ``flipped`` of its adjoint."""

    kept: Array | Factored
    solutions: _Space
    sides: _Space
    flipped: bool = dataclasses.field(default=False, metadata={"static": True})

    def adjoint(self) -> "_State":
        if isinstance(self.kept, Factored):
            return _State(self.kept, self.sides, self.solutions, not self.flipped)
        return _State(self.kept.conj().T, self.sides, self.solutions)

    def conjugate(self) -> "_State":
        def turned(x: Array, space: _Space, axis: int) -> Array:
            """X conjugated along the axis that runs through this space."""
            signs = np.expand_dims(space.signs, 1 - axis).astype(x.dtype)
            return x * signs if space.split else x.conj()

        left, right = (self.sides, self.solutions)[:: -1 if self.flipped else 1]
        if isinstance(self.kept, Factored):
            q, r = turned(self.kept.q, left, 0), turned(self.kept.r, right, 1)
            return dataclasses.replace(self, kept=self.kept._replace(q=q, r=r))
        matrix = turned(self.kept, left, 0)
        return dataclasses.replace(self, kept=turned(matrix, right, 1) if right.split else matrix)


class Solver(lineax.AbstractLinearSolver):
    """The shortest least-squares solution for any operator, with a ``method`` of `jaxqr.lstsq`.

    "auto", "pivoted" and "svd" accept any rank. They solve a regular square system as
    `jaxqr.linalg.solve` does. Each equation may be in units of its own: unlike `jaxqr.lstsq`, they
    never take a small row for rounding error.

    "fast", "qr" and "normal" report `lineax.RESULTS.singular` unless the rank is full, and "fast"
    also wherever `jaxqr.lstsq` would fall back. In return they compile faster, and Lineax's
    derivatives need fewer solves. The units of the equations do not matter to them unless there
    are more equations than unknowns.

    Choose "qr" to differentiate with respect to an operator whose rows are of very different sizes.
    For a solver that accepts any rank, Lineax adds a term in the residual b − A x, and that
    magnifies rounding error by the square of the rows' ratio.

    With "qr" the state holds the factors, so a second solve, or the transposed one in a gradient,
    does not factor again. With any other method it holds the matrix.

    The operator may mix real and complex arrays. Real unknowns get the best real solution.

    >>> import jax.numpy as jnp, lineax, jaxqr
    >>> operator = lineax.MatrixLinearOperator(jnp.ones((2, 2)))
    >>> solution = lineax.linear_solve(operator, jnp.array([1.0, 3.0]), jaxqr.lineax.Solver())
    >>> print(jnp.array_str(solution.value, precision=3))
    [1. 1.]
    """

    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto"

    def __check_init__(self) -> None:
        arguments.option("method", self.method, plan.NAMES)

    def init(self, operator: lineax.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        trees = operator.in_structure(), operator.out_structure()
        is_mixed = len({x.dtype.kind == "c" for x in jax.tree.leaves(trees)}) > 1
        solutions, sides = (_Space.of(tree, is_mixed) for tree in trees)
        a = _matrix(operator, solutions, sides)
        if self.method != "qr":
            return _State(a, solutions, sides)
        is_wide = len(a) < a.shape[1]
        tall = (a.conj().T if is_wide else a).astype(arguments.working_dtype([a]))
        return _State(arguments.call(factored.factor, {"a": tall}), solutions, sides, is_wide)

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lineax.RESULTS, dict[str, Any]]:
        if isinstance(state.kept, Factored):
            b, shared = state.sides.ravel(vector, state.kept.q.dtype), {"factors": state.kept}
            x = arguments.call(
                factored.solve, {"b": b[:, None]}, None, shared, with_adjoint=state.flipped
            )
        else:
            matrices = {"a": state.kept, "b": state.sides.ravel(vector, state.kept.dtype)[:, None]}
            x = arguments.call(equations.solve, matrices, method=self.method)
        # Lineax itself tells a singular operator from a vector that is not finite.
        result = lineax.RESULTS.where(
            jnp.isfinite(x).all(), lineax.RESULTS.successful, lineax.RESULTS.singular
        )
        return state.solutions.unravel(x[:, 0]), result, {}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state.adjoint().conjugate(), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return state.conjugate(), options

    def assume_full_rank(self) -> bool:
        return self.method in plan.FULL_RANK_ONLY
