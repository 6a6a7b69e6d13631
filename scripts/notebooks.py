"""Runs the notebooks and stores their output, and redraws the README's picture. Needs the extra `notebooks`.

Run: python scripts/notebooks.py [part of a name ...]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

import jaxis as jx

ROOT = Path(__file__).parent.parent


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # standard error holds progress bars, and warnings that name local files
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


def draw_readme():
    model, event = jx.examples.regime_switching()
    result = jx.estimate(model, event, 0, rel_error=0.001)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    jx.plot.atoms(model, event, result.proposal, axes[0]).set_title("The tilts that it chose")
    jx.plot.paths(model, event, result.proposal, 0, axes[1]).set_title("Tilted paths")
    jx.plot.convergence(result, axes[2], truth=1.35944e-7).set_title("The estimate")
    figure.savefig(ROOT / "docs/example.png", dpi=90)


if __name__ == "__main__":
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        if any(part in path.name for part in sys.argv[1:] or [""]):
            refresh(path)
    draw_readme()
