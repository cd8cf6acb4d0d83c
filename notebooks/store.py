"""`python notebooks/store.py [notebook ...]` runs notebooks, and saves what a reader should see.

A widget needs a kernel, and shows as an error without one. So widgets are left out, as are the
cleared lines of progress and the timings.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

WIDGET = "application/vnd.jupyter.widget-view+json"


def store(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    kept = {name: notebook.metadata[name] for name in ("kernelspec", "language_info")}
    NotebookClient(notebook, record_timing=False, store_widget_state=False).execute(cwd=path.parent)
    notebook.metadata = kept
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _is_for_readers(output)]
    nbformat.write(notebook, path)


def _is_for_readers(output: nbformat.NotebookNode) -> bool:
    return "data" not in output or (WIDGET not in output.data and any(output.data.values()))


if __name__ == "__main__":
    here = Path(__file__).parent
    for path in map(Path, sys.argv[1:] or [*here.glob("*.ipynb"), *here.glob("solutions/*.ipynb")]):
        store(path)
