"""Each example runs as a user runs it, and prints the right result."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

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


def test_fit_co2(run, tmp_path):
    out = run("fit_co2.py")
    assert "365.10 days" in out
    assert number(out, "growth rate") == 0.01674
    assert "RMS residual  0.862 ppm" in out
    assert (tmp_path / "co2_fit.png").stat().st_size > 0
