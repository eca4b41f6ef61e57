"""The tutorial's notebook is its page, and it runs."""

import nbformat

from docs import build_tutorial


def test_the_notebook_is_built_from_the_page():
    saved = nbformat.read(build_tutorial.NOTEBOOK, as_version=4)
    assert saved == build_tutorial.build(), "Run python docs/build_tutorial.py"


def test_the_notebook_runs_and_finds_the_true_rate_ratio(tmp_path):
    notebook = nbformat.read(build_tutorial.NOTEBOOK, as_version=4)
    check = """
log_ratio = np.log(raised["ratio"])
assert abs(log_ratio.mean() - np.log(1.35)) < 3.5 * log_ratio.std() < 0.6
"""
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    outputs = [
        out
        for cell in build_tutorial.run(notebook, tmp_path).cells
        for out in cell.get("outputs", ())
    ]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
