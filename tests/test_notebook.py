"""The example notebook runs from top to bottom. Running this file stores its outputs afresh."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "docs" / "changing-mix.ipynb"


def executed(folder):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": str(folder)}}).execute()
    return notebook


def kinds_of_output(notebook):
    """For each cell of code, the formats of what it shows."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return [[sorted(output.get("data", [output.get("name")])) for output in cell.outputs] for cell in cells]


def test_notebook_runs_and_shows_what_its_stored_copy_does(tmp_path):
    shown = kinds_of_output(executed(tmp_path))
    assert shown == kinds_of_output(nbformat.read(NOTEBOOK, as_version=4))
    assert sum("image/svg+xml" in formats for cell in shown for formats in cell) >= 4


if __name__ == "__main__":
    nbformat.write(executed(NOTEBOOK.parent), NOTEBOOK)
