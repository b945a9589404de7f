"""Hard problems with bounds and equations, and the conditions that their solutions must meet."""

import numpy as np
import scipy.optimize

from tests.support.matrices import eps


def times(a, x):
    return np.einsum("kij,kj->ki", a, x)


def hard_problems(rng, count, m, n, q):
    """Batches of A, b, both bounds, C and d, by kind. Each has an x that satisfies them."""

    def normal(*shape):
        return rng.standard_normal((count, *shape))

    def signs(*shape):
        return rng.integers(-1, 2, (count, *shape)).astype(float)

    def boxes():
        """Some of the bounds are infinite and some equal. The point is often at one of them."""
        point, kinds = signs(n), rng.integers(0, 6, (2, count, n))
        below, above = np.array([0, 0, 1, 0.5, 2, np.inf])[kinds]
        return point - below, point + above, point

    def problem(a, c, noise=None, box=None):
        low, high, point = box or boxes()
        b = 2 * normal(m) if noise is None else times(a, point) + noise
        return a, b, low, high, c, times(c, point)

    def in_units(a, b, low, high, c, d):
        units, rows = (2.0 ** rng.integers(-30, 30, (count, 1, size)) for size in (n, q))
        low, high = low / units[:, 0], high / units[:, 0]
        return a * units, b, low, high, rows.mT * c * units, rows[:, 0] * d

    half = max(min(m, n) // 2, 1)
    copies = np.take_along_axis(normal(m, n), rng.integers(0, n, (count, 1, n)), 2)
    decays = np.exp(-np.linspace(0, 1, m)[:, None] * 10 ** rng.uniform(-1, 1.5, (count, 1, n)))
    sums = np.concatenate([np.ones((count, 1, n)), signs(q, n)], axis=1)[:, :q]
    simplex = np.zeros((count, n)), np.ones((count, n)), rng.multinomial(4, [1 / n] * n, count) / 4
    repeated = normal(q, n)
    repeated[:, -1:] = normal(min(q, 1), max(q - 1, 0)) @ repeated[:, :-1]
    return {
        "Gaussian": problem(normal(m, n), normal(q, n)),
        "signs": problem(signs(m, n), signs(q, n), signs(m)),
        "degenerate": problem(signs(m, n), signs(q, n), 0),
        "duplicates": problem(copies * signs(1, n), sums),
        "simplex": problem(abs(normal(m, n)), sums, normal(m) / 10, simplex),
        "exponentials": problem(decays, sums, normal(m) / 1000, simplex),
        "low rank": problem(normal(m, half) @ normal(half, n), normal(q, n)),
        "last equation repeats": problem(normal(m, n), repeated),
        "graded columns": problem(normal(m, n) * 10 ** rng.uniform(-4, 4, (count, 1, n)), sums),
        "any units": in_units(*problem(normal(m, n), normal(q, n) * signs(q, n))),
    }


def _unexplained(slopes, normals, at_low, at_high):
    """The largest slope of one problem that multipliers for its equations and bounds leave over."""
    normals = normals / np.maximum(abs(normals).max(1, keepdims=True), np.finfo(float).tiny)
    unit = np.eye(len(slopes))
    walls = np.c_[-unit[:, at_low], unit[:, at_high]]
    forces = scipy.optimize.nnls(np.c_[normals.T, -normals.T, walls], slopes, maxiter=1000)[0]
    up, down, pressed = np.split(forces, [len(normals), 2 * len(normals)])
    left, free = slopes - (up - down) @ normals, abs(walls) @ pressed == 0
    sizes = np.maximum(abs(normals[:, free]).max(1, initial=0), np.finfo(float).tiny)
    refined = left - (np.linalg.lstsq(normals[:, free].T / sizes, left[free])[0] / sizes) @ normals
    return min(np.maximum(y * ~at_high, -y * ~at_low).max() for y in (left, refined))


def optimality(a, b, low, high, c, x):
    """The worst slope that should not be there, as a ratio like LAPACK's, for unit columns."""
    u, at_low, at_high = eps(x.dtype) / 2, x <= low, x >= high
    a, b, c, x = (y.astype(np.longdouble) for y in (a, b, c, x))
    lengths = np.sqrt((a * a).sum(1))
    size = np.sqrt((b * b).sum(1)) + (lengths * abs(x)).sum(1)
    lengths += lengths == 0
    slopes = np.float64(times(a.mT, b - times(a, x)) / lengths)
    if c.shape[1]:
        normals = np.float64(c / lengths[:, None])
        # Rounding the terms of an equation moves the columns that it is solved for.
        free = normals * (~at_low & ~at_high)[:, None]
        rows = abs(free).max(2) + ~free.any(2)
        inverse = np.linalg.pinv(free / rows[..., None], 1e-13)
        size += times(abs(inverse), times(abs(c), abs(x)) / rows).sum(1)
        worst = np.array(list(map(_unexplained, slopes, normals, at_low, at_high)))
    else:
        worst = np.maximum(slopes * ~at_high, -slopes * ~at_low).max(1)
    return np.float64(worst / (max(a.shape[1:]) * u * (size + (size == 0))))


def defect(c, d, x, units):
    """How many eps each problem is from its equations, if x is known only to eps in ``units``."""
    terms = times(abs(c).astype(float), abs(x) + units) + abs(d) + np.finfo(float).tiny
    return (abs(times(c.astype(float), x) - d) / (eps(x.dtype) * terms)).max(1, initial=0)
