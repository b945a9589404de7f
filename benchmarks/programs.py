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
from benchmarks.jobs import LSTSQ, OURS, SVD, Function
from benchmarks.timing import race

Case = tuple[Callable[..., Array], dict[str, Function], list[np.ndarray]]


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

    return program, LSTSQ.contenders, _curves(rng)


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
        'jaxqr, method="qr"': jaxqr.lineax.Solver("qr"),
        "lineax.QR": lineax.QR(),
    }
    return program, solvers, _curves(rng)


def _kalman_gradient(rng: np.random.Generator) -> Case:
    """The likelihood of 2000 measurements of a state of four, differentiated in the noise."""
    transition = (0.9 * np.linalg.qr(rng.standard_normal((4, 4)))[0]).astype(np.float32)

    def log_likelihood(noise: Array, triangle: Function, measured: Array) -> Array:
        def step(state: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            mean, root = state
            r = triangle(jnp.block([[noise[:1], jnp.zeros(4)], [root[:, :1], root]]))
            surprise = (y - mean[0]) / r[0, 0]
            root = triangle(jnp.vstack([r[1:, 1:] @ transition.T, jnp.diag(noise[1:])]))
            mean = transition @ (mean + r[0, 1:] * surprise)
            return (mean, root), -jnp.log(abs(r[0, 0])) - surprise**2 / 2

        return lax.scan(step, (jnp.zeros(4), jnp.eye(4)), measured)[1].sum()

    def program(triangle: Function, noise: Array, measured: Array) -> Array:
        return jax.grad(log_likelihood)(noise, triangle, measured)

    routines = {OURS: lambda a: jaxqr.qr(a, "r"), "jnp.linalg.qr": lambda a: jnp.linalg.qr(a, "r")}
    return program, routines, [np.ones(5), rng.standard_normal(2000)]


def _kabsch(rng: np.random.Generator) -> Case:
    """The rotations that best align 8192 pairs of sets of 12 points."""

    def program(svd: Function, moving: Array, fixed: Array) -> Array:
        def align(p: Array, q: Array) -> Array:
            u, _, vh = svd((q - q.mean(0)).T @ (p - p.mean(0)))
            return u.at[:, 2].multiply(jnp.linalg.det(u @ vh)) @ vh

        return jax.vmap(align)(moving, fixed)

    moving = rng.standard_normal((8192, 12, 3))
    fixed = np.roll(moving, 1, axis=2) + 0.1 * rng.standard_normal(moving.shape)
    return program, SVD.contenders, [moving, fixed]


PROGRAMS = {
    "Gauss-Newton": _gauss_newton,
    "Optimistix": _optimistix,
    "Kalman gradient": _kalman_gradient,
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
