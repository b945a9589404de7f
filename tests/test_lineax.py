"""`jaxqr.lineax.Solver` inside Lineax and Optimistix."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest

from jaxqr._lstsq.problems import factored
from jaxqr.lineax import Solver
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(autouse=True)
def _usual_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def solved(a, b, method="auto"):
    return lineax.linear_solve(lineax.MatrixLinearOperator(a), b, Solver(method), throw=False)


@pytest.mark.parametrize(
    ("method", "m", "n", "rank"),
    [
        ("qr", 4, 2, 2),
        pytest.param("qr", 2, 4, 2, marks=pytest.mark.wide),
        pytest.param("fast", 4, 2, 2, marks=pytest.mark.wide),
        pytest.param("auto", 4, 3, 2, marks=pytest.mark.wide),
    ],
)
def test_values_and_derivatives_of_a_complex_problem(rng, method, m, n, rank):
    u, v, b = (dense(rng, shape, "complex128") for shape in [(m, rank), (rank, n), (m,)])
    assert_close(solved(u @ v, b, method).value, np.linalg.lstsq(u @ v, b, 1e-10)[0])
    check_derivatives(lambda u, v, b: solved(u @ v, b, method).value, (u, v, b))


def test_a_pytree_operator_its_transpose_and_its_conjugate(rng):
    a, solver = dense(rng, (5, 3), "complex128"), Solver("qr")

    def apply(x):
        y = a @ jnp.append(x["slopes"], x["offset"])
        return y[:4].reshape(2, 2), y[4]

    operator = lineax.FunctionLinearOperator(
        apply, jax.eval_shape(lambda: {"slopes": a[0, :2], "offset": a[0, 0]})
    )
    state = solver.init(operator, {})
    for view, view_state in [
        (operator, state),
        (operator.T, solver.transpose(state, {})[0]),
        (lineax.conj(operator), solver.conj(state, {})[0]),
    ]:
        b = jax.tree.map(lambda x: dense(rng, x.shape, x.dtype), view.out_structure())
        x = lineax.linear_solve(view, b, solver, state=view_state).value
        assert_close(x, lineax.linear_solve(view, b, lineax.SVD()).value)
        assert jax.tree.structure(x) == jax.tree.structure(view.in_structure())


def test_an_equation_in_small_units_counts():
    found = solved(np.float32([[1, 1], [1e-7, -1e-7]]), np.float32([3, 1e-7]))
    assert found.result == lineax.RESULTS.successful
    np.testing.assert_allclose(found.value, [2, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    [
        *grid(["auto"], [(2, 2), (5, 5), (40, 40), (6, 3), (3, 6)], ["float32", "complex128"],
              quick=[("auto", (6, 3), "float32")]),
        *grid(["fast", "qr", "normal"], [(5, 5), (3, 6)], ["float64"],
              quick=[("qr", (5, 5), "float64")]),
        *grid(["svd", "pivoted"], [(4, 4), (6, 3)], ["float64"], quick=[]),
    ],
)  # fmt: skip
def test_equations_in_any_units(rng, method, shape, dtype):
    """Multiplying consistent equations by anything leaves their solution as it is."""
    a, decades = dense(rng, (200, *shape), dtype), 9 if dtype == "float32" else 20
    x = a.conj().mT @ dense(rng, (200, shape[0], 1), dtype)
    units = (10 ** rng.uniform(-decades / 2, decades / 2, (200, shape[0], 1))).astype(dtype)
    found = jax.vmap(lambda a, b: solved(a, b, method).value)(units * a, (units * (a @ x))[..., 0])
    error = abs(np.asarray(found) - x[..., 0]).max(1) / abs(x).max((1, 2))
    assert (error < 200 * eps(dtype) * np.linalg.cond(a) ** (1 + (method == "normal"))).all()


@pytest.mark.wide
def test_a_triangle_that_only_looks_singular():
    a = (np.eye(40) - np.triu(np.ones((40, 40)), 1)).astype("float32")
    np.testing.assert_allclose(solved(a, a[:, 0]).value, np.eye(40)[0], atol=1e-6)


@pytest.mark.parametrize(("shape",), grid([(3, 3), (4, 3)], quick=[]))
def test_a_transposed_state_is_that_of_the_transposed_operator(rng, shape):
    a, solver = dense(rng, shape) * [1, 1e-18, 1], Solver()
    a[:, 2] = a[:, 0]
    operator, b = lineax.MatrixLinearOperator(a), a.T @ dense(rng, shape[:1])
    states = solver.transpose(solver.init(operator, {}), {})[0], solver.init(operator.T, {})
    for state in states:
        x = solver.compute(state, b, {})[0]
        assert_close(x, np.linalg.solve(a.T[:2] @ a[:, :2], b[:2]) @ a.T[:2])


@pytest.mark.wide
def test_newton_with_equations_in_different_units():
    def equations(x, y):
        return jnp.stack([x[0] ** 2 + x[1] - y, 1e-18 * (x[0] - 2 * x[1])])

    def root(y):
        search = optimistix.Newton(1e-12, 1e-12, linear_solver=Solver())
        adjoint = optimistix.ImplicitAdjoint(Solver())
        return optimistix.root_find(equations, search, jnp.ones(2), y, adjoint=adjoint).value

    assert_close(root(5.0), np.array([2.0, 1.0]))
    assert_close(jax.jacrev(root)(5.0), np.array([2, 1]) / 9)


@pytest.mark.wide
@pytest.mark.parametrize("solver", [Solver(), Solver("qr")], ids=["auto", "qr"])
def test_compute_can_be_differentiated_without_lineax(rng, solver):
    def solve(a, b):
        return solver.compute(solver.init(lineax.MatrixLinearOperator(a), {}), b, {})[0]

    check_derivatives(solve, (dense(rng, (3, 3)), dense(rng, (3,))))


def test_failure_comes_as_a_result_code():
    a, b = np.eye(4, 2, dtype=complex), np.ones(4, complex)
    assert solved(a, b, "qr").result == lineax.RESULTS.successful
    assert solved(a * [1, 0], b, "qr").result == lineax.RESULTS.singular
    assert solved(a * [1, 0], b, "fast").result == lineax.RESULTS.singular
    assert solved(a, b * np.nan, "qr").result == lineax.RESULTS.nonfinite_input
    with pytest.raises(ValueError, match="`method` got 'lu'"):
        Solver("lu")


@pytest.mark.parametrize("shape", [(5, 3), (3, 3), (3, 5)])
def test_the_state_of_qr_is_not_factored_again(rng, shape, monkeypatch):
    factorizations, factor = [], factored.by_reflectors
    monkeypatch.setattr(
        factored,
        "by_reflectors",
        lambda a: jax.debug.callback(lambda _: factorizations.append(1), a) or factor(a),
    )
    a, b, c = dense(rng, shape, "float32"), *dense(rng, (2, shape[0]), "float32")

    def loss(a, solver):
        operator = lineax.MatrixLinearOperator(a)
        first = lineax.linear_solve(operator, b, solver)
        return first.value @ lineax.linear_solve(operator, c, solver, state=first.state).value

    jax.clear_caches()
    found, expected = (
        jax.jit(jax.grad(loss), static_argnums=1)(a, s) for s in (Solver("qr"), lineax.QR())
    )
    assert_close(found, expected, 1e-4)
    jax.effects_barrier()
    jax.clear_caches()
    assert len(factorizations) == 1


@pytest.mark.parametrize("scaled", ["rows", "columns"])
def test_a_transposed_qr_state_takes_any_units(rng, scaled):
    """The matrices have zeros, so that their largest entries do not show the units."""
    a = dense(rng, (200, 5, 5)) * (rng.random((200, 5, 5)) < 0.6) + 4 * np.eye(5)
    x, units = dense(rng, (200, 5, 1)), 10 ** rng.uniform(-10, 10, (200, 5, 1))
    left, right = (units, 1.0) if scaled == "rows" else (1.0, units)

    def solve(a, b):
        state = Solver("qr").init(lineax.MatrixLinearOperator(a.T), {})
        return Solver("qr").compute(Solver("qr").transpose(state, {})[0], b, {})[0]

    found = jax.vmap(solve)(left * (a.mT * right).mT, (left * (a @ x))[..., 0])
    error = abs(np.asarray(found)[..., None] * right - x).max((1, 2)) / abs(x).max((1, 2))
    assert (error < 1e4 * eps("float64") * np.linalg.cond(a)).all()


@pytest.mark.parametrize(("method", "rows"), grid(["qr", "auto"], [1, 2, 4], quick=[("qr", 4)]))
def test_an_operator_that_mixes_real_and_complex_arrays(rng, method, rows):
    """Two real unknowns and a complex one, against the same problem written out in real numbers."""
    a, b = dense(rng, (rows, 3), "complex128"), dense(rng, (rows,), "complex128")

    def solve(a, b):
        unknowns = jax.eval_shape(lambda: (a[0, :2].real, a[0, 2]))
        operator = lineax.FunctionLinearOperator(lambda x: a @ jnp.append(*x), unknowns)
        return lineax.linear_solve(operator, b, Solver(method)).value

    whole = np.c_[a, 1j * a[:, 2]]
    x = np.linalg.lstsq(np.r_[whole.real, whole.imag], np.r_[b.real, b.imag])[0]
    assert_close(solve(a, b), (x[:2], x[2] + 1j * x[3]))
    check_derivatives(solve, (a, b))


@pytest.mark.parametrize(("name",), grid(["GaussNewton", "LevenbergMarquardt"], quick=[]))
def test_optimistix_under_vmap_and_grad(rng, name):
    times = np.linspace(0, 2, 7)
    curves = 2 * np.exp(-times) + 0.01 * dense(rng, (9, 7))

    def rates_and_slopes(linear_solver):
        def rate(curve):
            return optimistix.least_squares(
                lambda p, y: p["size"] * jnp.exp(-p["rate"] * times) - y,
                getattr(optimistix, name)(1e-12, 1e-12, linear_solver=linear_solver),
                {"size": jnp.array(1.5), "rate": jnp.array(0.8)},
                curve,
                adjoint=optimistix.ImplicitAdjoint(linear_solver),
                throw=False,
            ).value["rate"]

        return jax.jit(jax.vmap(jax.value_and_grad(rate)))(curves)

    found = rates_and_slopes(Solver())
    assert_close(found[0], np.ones(9), 0.05)
    assert_close(found, rates_and_slopes(lineax.QR()), 1e-7)
