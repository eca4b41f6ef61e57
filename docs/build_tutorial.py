"""Redraw the tutorial's pictures from its own code: ``python docs/draw_images.py``."""

import os
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    page, scope = (HERE / "tutorial.md").read_text(encoding="utf-8"), {}
    os.chdir(tempfile.mkdtemp())
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, scope)
        if drawn := re.search(r"ts\.plot_(\w+)", block):
            plt.savefig(HERE / "images" / f"tutorial_{drawn[1]}.png", dpi=80)
            plt.close("all")
