"""Every Python block of the README and the manual runs, a page at a time."""

import doctest
import re
import sys
import types
from pathlib import Path

import matplotlib
import pytest

import pymc_twostage as ts

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    # The tutorial runs as a notebook, in a test of its own.
    if page.name != "tutorial.md" and (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}
LONG = ("designs.md", "diagnostics.md", "replacing_the_prior.md")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in LONG)) for page in PAGES]
)
def test_the_snippets_run(page, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), vars(module))
    assert module.ts is ts


@pytest.mark.slow
@pytest.mark.parametrize("name", ts.__all__)
def test_the_docstring_examples_run(name):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(getattr(ts, name), name, globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
