"""`jaxqr.lstsq` as a solver for Lineax, and so for Optimistix. It needs ``jaxqr[lineax]``."""

import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._lstsq.methods import choice
from jaxqr._lstsq.problems import equations
from jaxqr._transform import arguments

try:
    import lineax
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('jaxqr.lineax needs Lineax: install "jaxqr[lineax]".') from error

__all__ = ["Solver"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Space:
    """The pytrees on one side of an operator, and how they are laid out as vectors."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Any) -> "_Space":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))

    def ravel(self, tree: Any, dtype: np.dtype) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.asarray(x, dtype).ravel() for x in leaves])

    def unravel(self, vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes[:-1]]))
        leaves = zip(parts, self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten([x.reshape(s).astype(dtype) for x, s, dtype in leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _State:
    matrix: Array
    solutions: _Space
    sides: _Space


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

    The state holds the matrix and no factors, so each solve factors it.

    >>> import jax.numpy as jnp, lineax, jaxqr
    >>> operator = lineax.MatrixLinearOperator(jnp.ones((2, 2)))
    >>> solution = lineax.linear_solve(operator, jnp.array([1.0, 3.0]), jaxqr.lineax.Solver())
    >>> print(jnp.array_str(solution.value, precision=3))
    [1. 1.]
    """

    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto"

    def __check_init__(self) -> None:
        arguments.option("method", self.method, choice.NAMES)

    def init(self, operator: lineax.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        solutions, sides = _Space.of(operator.in_structure()), _Space.of(operator.out_structure())
        if len({dtype.kind == "c" for dtype in solutions.dtypes + sides.dtypes}) > 1:
            raise TypeError(
                "`operator` mixes real and complex arrays. Make them all complex, or split the "
                "complex ones into their real and imaginary parts."
            )
        return _State(operator.as_matrix(), solutions, sides)

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lineax.RESULTS, dict[str, Any]]:
        b = state.sides.ravel(vector, state.matrix.dtype)[:, None]
        x = arguments.call(equations.solve, {"a": state.matrix, "b": b}, method=self.method)[:, 0]
        # Lineax itself tells a singular operator from a vector that is not finite.
        result = lineax.RESULTS.where(
            jnp.isfinite(x).all(), lineax.RESULTS.successful, lineax.RESULTS.singular
        )
        return state.solutions.unravel(x), result, {}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return _State(state.matrix.T, state.sides, state.solutions), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return dataclasses.replace(state, matrix=state.matrix.conj()), options

    def assume_full_rank(self) -> bool:
        return self.method in choice.FULL_RANK_ONLY
