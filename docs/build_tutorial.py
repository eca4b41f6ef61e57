"""Build the tutorial's notebook from its page, and with ``--images`` redraw the page's pictures.

python docs/build_tutorial.py [--images]
"""

import argparse
import base64
import re
import tempfile
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
NOTEBOOK = HERE / "tutorial.ipynb"
#: The page's pictures and printed results, and its link to the notebook.
_PAGE_ONLY = re.compile(r"^(!\[.*?\)|```text\n.*?\n```|You can also \[run.*?\.)\n\n?", re.M | re.S)


def build():
    """Return the notebook, with no outputs."""
    page = _PAGE_ONLY.sub("", (HERE / "tutorial.md").read_text(encoding="utf-8"))
    notebook = jupytext.reads(page, fmt="md")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = nbformat.from_dict({"kernelspec": kernel})
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def run(notebook, directory):
    """Run a notebook in a directory, and return it with its outputs."""
    # Pictures appear in the notebook whatever MPLBACKEND says.
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%matplotlib inline"))
    return NotebookClient(notebook, resources={"metadata": {"path": str(directory)}}).execute()


def save_outputs(notebook):
    """Save each picture under the name of its plot, and print each result."""
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = re.search(r"ts\.plot_(\w+)", cell.source)[1]
                path = HERE / "images" / f"tutorial_{name}.png"
                path.write_bytes(base64.b64decode(data["image/png"]))
            else:
                print(output.get("text") or data.get("text/plain", ""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", action="store_true")
    images = parser.parse_args().images
    nbformat.write(build(), NOTEBOOK)
    if images:
        with tempfile.TemporaryDirectory() as scratch:
            save_outputs(run(build(), scratch))
