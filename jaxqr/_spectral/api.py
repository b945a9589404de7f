"""The public eigenvalue and singular value functions."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxqr._core import arguments
from jaxqr._core.operation import Operation, Rule
from jaxqr._spectral import derivatives
from jaxqr._spectral.svd import svd as svd_kernel


class SVDResult(NamedTuple):
    U: Array
    S: Array
    Vh: Array


def svd(a: ArrayLike) -> SVDResult:
    """The thin decomposition A = U diag(S) Vh, with S descending.

    For ``a`` of shape (..., m, n) and k = min(m, n), U is (..., m, k) and Vh is (..., k, n); both
    are orthonormal at any rank. In each pair of singular vectors the shorter one (the right one, if
    A is square) has its largest entry real and positive.

    >>> print(jaxqr.svd(jnp.array([[0.0, 2.0], [3.0, 0.0]])).S)
    [3. 2.]
    """
    return arguments.call(_svd, {"a": arguments.matrix("a", a)})


def _svd(a: Array) -> SVDResult:
    if a.size == 0:
        return SVDResult(a[:, :0], a.real.ravel(), a[:0])
    u, s, v = Operation(svd_kernel, Rule(3, derivatives.svd_jvp))(a)
    return SVDResult(u, s, v.conj().T)
