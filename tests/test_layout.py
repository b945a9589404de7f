"""Rules on the source itself."""

import ast
import re
from pathlib import Path

import pytest

from jaxqr._target import thresholds

PACKAGE = Path(__file__).parents[1] / "jaxqr"
LAYERS = ["_target", "_lanes", "_transform", "_qr", "_update", "_spectral", "_lstsq"]
LAYERS += ["distributed.py", "linalg.py", "lineax.py", "__init__.py"]
SOURCES = sorted(PACKAGE.rglob("*.py"))


def layer(name):
    return LAYERS.index(name if name in LAYERS else f"{name}.py")


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_one_way_and_borrow_no_algorithm(path):
    source, own = path.read_text(), layer(path.relative_to(PACKAGE).parts[0])
    for imported in re.findall(
        r"^\s*(?:from|import) jaxqr(?:\.| import )(\w+)", source, re.MULTILINE
    ):
        assert layer(imported) <= own
    assert not re.search(r"^\s*from \.|jax\._src|scipy|callback", source, re.MULTILINE)
    code = re.sub(">>> .*", "", source)  # the examples of jaxqr.linalg call that module
    assert set(re.findall(r"linalg\.(\w+)\(", code)) <= {"triangular_solve"}


def test_no_threshold_is_imported_by_value():
    """A test that lowers a threshold would not reach the module that holds a copy."""
    names = {
        alias.name
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module == thresholds.__name__
        for alias in node.names
    }
    assert not [name for name in names if isinstance(getattr(thresholds, name), int | float)]
