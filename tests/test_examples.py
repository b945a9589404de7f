"""Each example runs as a user runs it, and prints the right result."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.interpolate
import scipy.optimize
from statsmodels.datasets import nile

from examples import factor_file, fit_co2, kalman, lqr, smoothing_spline, sunspots

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def run(name, *args):
        command = [sys.executable, EXAMPLES / name, *map(str, args)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def number(text, label):
    return float(re.search(re.escape(label) + r"\s+([-+\d.e]+)", text)[1])


@pytest.mark.wide
def test_fit_co2(run, tmp_path):
    out = run("fit_co2.py")
    assert "365.10 days" in out
    assert number(out, "growth rate") == 0.01674
    assert "RMS residual  0.862 ppm" in out
    assert (tmp_path / "co2_fit.png").stat().st_size > 0
    assert "assumes independent residuals" in out

    def model(t, rate, days, *x):
        return np.asarray(fit_co2.basis([rate, days / fit_co2.DAYS_PER_YEAR], t)) @ x

    years, ppm = fit_co2.load()
    start = [0.0167, 365.1, 260, 80, 1, 1, 1, 1]
    covariance = scipy.optimize.curve_fit(model, years - years.mean(), ppm, start)[1]
    assert number(out, "days, standard error") == pytest.approx(covariance[1, 1] ** 0.5, abs=1e-3)


@pytest.mark.wide
def test_sunspots(run, tmp_path):
    out, (years, y) = run("sunspots.py"), sunspots.load()

    def model(t, *p):
        angles = 2 * np.pi * t[:, None] / p[:3]
        return np.c_[t**0, np.sin(angles), np.cos(angles)] @ p[3:]

    def by_scipy(y):
        start, t = [*sunspots.START, *np.ones(7)], years - years.mean()
        return scipy.optimize.curve_fit(model, t, y, start, ftol=1e-15, xtol=1e-15)

    found, covariance = by_scipy(y)
    printed = np.array(re.findall(r"([\d.]+) years, standard error ([\d.]+)", out), float)
    np.testing.assert_allclose(printed, np.c_[found, covariance.diagonal() ** 0.5][:3], atol=2e-4)
    step = 0.1 * (years == number(out, "on the year"))
    slope = (by_scipy(y + step)[0][0] - by_scipy(y - step)[0][0]) / 0.2
    assert number(out, "a slope of") == pytest.approx(slope, 1e-3)
    assert (tmp_path / "sunspots.png").stat().st_size > 0


@pytest.mark.wide
def test_smoothing_spline(run, tmp_path):
    out, (years, y) = run("smoothing_spline.py"), smoothing_spline.load()
    t = years - years[0]

    def deviance(log_ridge):
        """The spline is the mean of an integrated random walk, beside a line and noise."""
        early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
        walk = early**2 * (3 * late - early) / 6
        contrasts = np.diff(np.eye(len(t)), 2, axis=0)
        covariance = contrasts @ (np.eye(len(t)) + walk / np.exp(log_ridge)) @ contrasts.T
        total = contrasts @ y @ np.linalg.solve(covariance, contrasts @ y)
        return len(contrasts) * np.log(total) + np.linalg.slogdet(covariance)[1]

    def left_out(log_ridge):
        spline, nearly_absent = scipy.interpolate.make_smoothing_spline, 1 + 1e-9 - np.eye(len(t))
        fits = [
            spline(t, y, w, np.exp(log_ridge))(at) for at, w in zip(t, nearly_absent, strict=True)
        ]
        return ((y - fits) ** 2).sum()

    for name, loss in zip(smoothing_spline.CRITERIA, (deviance, left_out), strict=True):
        found = np.log(number(out, name))
        assert loss(found) < min(loss(found - 0.01), loss(found + 0.01))
    assert number(out, "SciPy's spline") < 1e-6
    assert (tmp_path / "smoothing_spline.png").stat().st_size > 0


@pytest.mark.wide
def test_unmixing(run, tmp_path):
    out = run("unmixing.py")
    assert number(out, "at the end") < 0.0101
    assert number(out, "with the truth") > 0.999
    assert number(out, "of the abundances") < 0.02
    assert number(out, "from one by") < 1e-6
    assert (tmp_path / "unmixing.png").stat().st_size > 0


@pytest.mark.wide
def test_lqr(run):
    out = run("lqr.py")
    assert number(out, "from SciPy's P") < 1e-10
    assert number(out, "slope of the cost") == pytest.approx(number(out, "of SciPy's"), abs=1e-5)
    best = scipy.optimize.minimize_scalar(lambda k: lqr.by_scipy(k).trace(), bounds=(-3, 3))
    assert number(out, "at the end") == pytest.approx(np.exp(best.x), 1e-3)


@pytest.mark.wide
def test_orthogonality(run):
    out = run("orthogonality.py")
    assert number(out, "\ncgs") > 1e-7 > number(out, "\nmgs") > 1e-13 > number(out, "\ncgs2")


@pytest.mark.wide
def test_kalman(run):
    out = run("kalman.py")
    assert number(out, "square-root filter") == pytest.approx(
        number(out, "covariance filter"), 1e-10
    )
    flow = nile.load_pandas().data["volume"].to_numpy()
    best = scipy.optimize.minimize(lambda s: -kalman.plain_log_likelihood(s, flow), [100, 50, 1])
    assert number(out, "measurement variance") == pytest.approx(best.x[0] ** 2, 0.01)
    assert number(out, "level variance") == pytest.approx(best.x[1] ** 2, 0.01)


@pytest.mark.wide
def test_factor_file(run):
    out = run("factor_file.py", EXAMPLES / "sample_matrix.txt", "--method", "givens")
    assert "4.242641" in out
    assert max(number(out, "residual"), number(out, "orthogonality")) < 1e-15


@pytest.mark.parametrize(
    "data",
    [
        b"   2.0e+00   1.0e+00\n   1.0e+00  -5.0e+00\n",
        b"   2\t   1\t\r\n   1\t  -5\t\r\n",
        b'\xef\xbb\xbf"2","1"\r,\r1, -5',
        b"% caf\xe9\n2;1; # note\n\n1;-5;\n",
        "2\t1\r\n1\t-5\r\n".encode("utf-16"),
        b" (2+0j) (1+0j)\n1+0i -5\n",
    ],
)
def test_matrix_files_as_programs_save_them(data):
    assert factor_file.read_matrix(factor_file.decode(data)).tolist() == [[2, 1], [1, -5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n\n3", "line 3: 1 entries, but the first row has 2"),
        ("x,y\n1,2", "line 1: entry 1 is 'x', which is not a number"),
        ("1,,2", "line 1: entry 2 is empty"),
        ("1,5;2,5", "line 1: .*a point for decimals"),
        ("1,5\t2,5", "line 1: .*a point for decimals"),
        ("1 50%", "line 1: .*percentage"),
        ("1\nnan", "line 2: .*not finite"),
        ("1,(2)", "line 1: .*minus sign"),
        ("1,2\n#DIV/0!,2", "line 2: .*not a number"),
        ("# nothing", "no numbers"),
    ],
)
def test_other_files_are_refused_by_line(text, message):
    with pytest.raises(ValueError, match=message):
        factor_file.read_matrix(text)


@pytest.mark.wide
def test_batched_fits(run):
    out = run("batched_fits.py", "--curves", 64)
    assert number(out, "jaxqr") == number(out, "JAX and Lineax") < 0.01


@pytest.mark.wide
def test_eigen_convergence(run):
    out = run("eigen_convergence.py")
    assert number(out, "none") > 5 * number(out, "rayleigh")
    assert number(out, "rayleigh") >= number(out, "wilkinson")


@pytest.mark.wide
def test_elasticity(run, tmp_path):
    out = run("elasticity.py")
    assert number(out, "jnp.linalg.eigh:") > 0
    assert number(out, "final force") < 1e-12
    assert "step  9" not in out  # only a true Hessian converges so fast
    assert 0.3 < number(out, "drops by") < 1.5
    assert (tmp_path / "elasticity.png").stat().st_size > 0


@pytest.mark.wide
def test_stabilize(run):
    out = run("stabilize.py")
    assert number(out, "open loop") > 0 > -0.5 > number(out, "closed loop")


@pytest.mark.wide
def test_streaming_fit(run):
    out = run("streaming_fit.py", "--rows", 30_000, "--chunk", 7000)
    assert number(out, "largest error in x") < 0.005
    assert number(out, "RMS residual") == pytest.approx(0.1, 0.02)


@pytest.mark.wide
def test_distributed_fit_in_two_processes(run):
    out = run("distributed_fit.py", "--rows", 4096)
    assert "2 processes" in out
    assert number(out, "difference in x") < 1e-12
    assert number(out, "difference in the gradient") < 1e-12
