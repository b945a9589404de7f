"""Whole programs, with JAX's routines and with jaxqr's, compile time included."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array, lax

import jaxqr
from benchmarks.jobs import LSTSQ, OURS, Function
from benchmarks.timing import race

Case = tuple[Callable[..., Array], dict[str, Any], list[np.ndarray]]


_TIMES = np.linspace(0, 4, 32, dtype=np.float32)


def _decay(p: Array) -> Array:
    return p[0] + p[1] * jnp.exp(-p[2] * _TIMES)


def _curves(rng: np.random.Generator) -> list[np.ndarray]:
    curves = jax.vmap(_decay)(rng.uniform(0.7, 1.4, (4096, 3)))
    return [curves + 0.01 * rng.standard_normal(curves.shape)]


def _gauss_newton(rng: np.random.Generator) -> Case:
    """Ten steps on each of 4096 decay curves of 32 points and three parameters."""

    def program(solve: Function, curves: Array) -> Array:
        def fit(curve: Array) -> Array:
            def step(_: Array, p: Array) -> Array:
                return p + solve(jax.jacfwd(_decay)(p), curve - _decay(p))

            return lax.fori_loop(0, 10, step, jnp.ones(3))

        return jax.vmap(fit)(curves)

    fast = {'jaxqr, method="fast"': lambda a, b: jaxqr.lstsq(a, b, method="fast").x}
    return program, {OURS: LSTSQ.contenders[OURS]} | fast | LSTSQ.contenders, _curves(rng)


def _optimistix(rng: np.random.Generator) -> Case:
    """The same fits by Optimistix's Gauss-Newton, with only its linear solver changed."""

    def program(linear_solver: lineax.AbstractLinearSolver, curves: Array) -> Array:
        solver = optimistix.GaussNewton(rtol=1e-4, atol=1e-4, linear_solver=linear_solver)

        def fit(curve: Array) -> Array:
            return optimistix.least_squares(
                lambda p, y: _decay(p) - y, solver, jnp.ones(3), curve, max_steps=10, throw=False
            ).value

        return jax.vmap(fit)(curves)

    solvers = {
        OURS: jaxqr.lineax.Solver(),
        'jaxqr, method="fast"': jaxqr.lineax.Solver("fast"),
        'jaxqr, method="qr"': jaxqr.lineax.Solver("qr"),
        "lineax.QR": lineax.QR(),
    }
    return program, solvers, _curves(rng)


def _kalman_gradient(filters: tuple[int, ...], steps: int, rng: np.random.Generator) -> Case:
    """The gradient of the likelihood of a square-root filter with 5 states and 2 sensors."""
    transition = (0.9 * np.linalg.qr(rng.standard_normal((5, 5)))[0]).astype(np.float32)
    sensors = rng.standard_normal((2, 5)).astype(np.float32)

    def log_likelihood(routines: tuple[Function, Function], noise: Array, measured: Array) -> Array:
        triangle, solve = routines

        def step(state: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            mean, root = transition @ state[0], state[1] @ transition.T
            root = triangle(jnp.vstack([root, jnp.diag(noise[2:])]))
            blocks = [[jnp.diag(noise[:2]), jnp.zeros((2, 5))], [root @ sensors.T, root]]
            r = triangle(jnp.block(blocks))
            surprise = solve(r[:2, :2], y - sensors @ mean, "T")
            terms = jnp.log(abs(r.diagonal()[:2])) + surprise**2 / 2
            return (mean + surprise @ r[:2, 2:], r[2:, 2:]), -terms.sum()

        return lax.scan(step, (jnp.zeros(5), jnp.eye(5)), measured)[1].mean()

    def program(routines: tuple[Function, Function], noise: Array, measured: Array) -> Array:
        gradient = jax.grad(functools.partial(log_likelihood, routines))
        return (jax.vmap(gradient) if filters else gradient)(noise, measured)

    theirs = jax.scipy.linalg.solve_triangular
    routines = {
        OURS: (lambda a: jaxqr.qr(a, "r"), jaxqr.solve_triangular),
        "jaxqr, kernel=": (lambda a: jaxqr.qr(a, "r", kernel=jnp.linalg.qr), theirs),
        "jnp.linalg.qr": (lambda a: jnp.linalg.qr(a, "r"), theirs),
    }
    inputs = [rng.uniform(0.5, 1.5, (*filters, 7)), rng.standard_normal((*filters, steps, 2))]
    return program, routines, inputs


def _kabsch(rng: np.random.Generator) -> Case:
    """The rotations that best align 8192 pairs of sets of 12 points."""

    def program(rotation: Function, moving: Array, fixed: Array) -> Array:
        return jax.vmap(lambda p, q: rotation((q - q.mean(0)).T @ (p - p.mean(0))))(moving, fixed)

    def by_svd(a: Array) -> Array:
        u, _, vh = jnp.linalg.svd(a)
        return u.at[:, 2].multiply(jnp.linalg.det(u @ vh)) @ vh

    routines = {
        OURS: lambda a: jaxqr.polar(a, proper=True).U,
        "jaxqr, kernel=": lambda a: jaxqr.polar(a, proper=True, kernel=jnp.linalg.svd).U,
        "jnp.linalg.svd": by_svd,
    }
    moving = rng.standard_normal((8192, 12, 3))
    fixed = np.roll(moving, 1, axis=2) + 0.1 * rng.standard_normal(moving.shape)
    return program, routines, [moving, fixed]


PROGRAMS = {
    "Gauss-Newton": _gauss_newton,
    "Optimistix": _optimistix,
    "One Kalman filter": functools.partial(_kalman_gradient, (), 3000),
    "251 Kalman filters": functools.partial(_kalman_gradient, (251,), 100),
    "Kabsch": _kabsch,
}


def main(pattern: str) -> None:
    print("| program | routine | compile s | run ms | runs until jaxqr is ahead |")
    print("|---" * 5 + "|")
    for name, case in PROGRAMS.items():
        if not re.search(pattern, name):
            continue
        program, routines, inputs = case(np.random.default_rng(0))
        contenders: dict[str, Any] = {k: functools.partial(program, f) for k, f in routines.items()}
        found = race(contenders, [jnp.asarray(x, "float32") for x in inputs])
        ours = found[OURS]
        for routine, m in found.items():
            np.testing.assert_allclose(m.result, ours.result, rtol=1e-2, atol=1e-2, equal_nan=False)
            saved, extra = m.seconds - ours.seconds, max(ours.first_call - m.first_call, 0)
            runs = "" if OURS in routine else math.ceil(extra / saved) if saved > 0 else "never"
            print(f"| {name} | {routine} | {m.first_call:.1f} | {m.seconds * 1e3:.3g} | {runs} |")
