"""Least squares in mpmath, as an oracle."""

import mpmath
import numpy as np


def _matrix(x):
    return mpmath.matrix(np.asarray(x).astype(np.result_type(x, np.float64)).tolist())


def _array(x, like):
    values = np.array(x.tolist(), dtype=complex)[:, 0]
    return values if np.iscomplexobj(like) else values.real


@mpmath.workdps(150)
def solve(a, b, weights=None, ridge=0):
    """The solution for the data exactly as rounded, at full rank."""
    m, y = _matrix(a), _matrix(b)
    if len(a) < a.shape[1] and not ridge:
        return _array(m.H * mpmath.lu_solve(m * m.H, y), a)
    left = m.H
    for i, j in np.ndindex(left.rows, 0 if weights is None else left.cols):
        left[i, j] *= float(weights[j])
    return _array(mpmath.lu_solve(left * m + float(ridge) * mpmath.eye(m.cols), left * y), a)


@mpmath.workdps(150)
def solve_factored(u, v, b):
    """(U V)⁺ b = V⁺ U⁺ b, for factors of full rank."""
    left, right = _matrix(u), _matrix(v)
    y = mpmath.lu_solve(left.H * left, left.H * _matrix(b))
    return _array(right.H * mpmath.lu_solve(right * right.H, y), b)


@mpmath.workdps(150)
def leverage_and_logdet(a, weights=None, ridge=0):
    """The diagonal of A G⁻¹ AᴴW and log det G, where G = AᴴWA + ridge·I is regular."""
    m, weights = _matrix(a), np.ones(len(a)) if weights is None else weights
    left = m.H
    for i, j in np.ndindex(left.rows, left.cols):
        left[i, j] *= float(weights[j])
    gram = left * m + float(ridge) * mpmath.eye(m.cols)
    gain = mpmath.inverse(gram) * left
    leverage = [float((m[i, :] * gain[:, i])[0].real) for i in range(m.rows)]
    return np.array(leverage), float(mpmath.log(mpmath.det(gram).real))
