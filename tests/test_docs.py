"""Every Python block in the README and the docs runs, and so does every docstring's example."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import pytest

import jaxqr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FUNCTIONS = [f for f in map(vars(jaxqr).get, jaxqr.__all__) if inspect.isfunction(f)]
FUNCTIONS += [jaxqr.distributed.qr, jaxqr.distributed.lstsq, jaxqr.lineax.Solver]
FUNCTIONS += [
    f
    for f in map(vars(jaxqr.linalg).get, jaxqr.linalg.__all__)
    if f.__module__ == jaxqr.linalg.__name__
]


@pytest.fixture(autouse=True)
def default_settings(unoptimised):
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: f"{f.__module__}.{f.__name__}")
def test_docstring(function):
    test = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.wide] * (p.stem == "recipes")) for p in PAGES],
)
def test_page(page):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_top_of_the_readme_names_every_function():
    top = (ROOT / "README.md").read_text().split("```python")[0]
    assert [f.__name__ for f in FUNCTIONS if f"{f.__name__}`" not in top] == []


def test_the_reference_lists_every_function():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [f.__name__ for f in FUNCTIONS if f"{f.__name__}(" not in text] == []
