"""Run each notebook, and store it with its plots. Players are left out, since each is about 0.5 MB."""

from pathlib import Path

import nbclient
import nbformat


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "<audio" in output.get("data", {}).get("text/html", ""):
                output.data = {"text/plain": "(run this cell to listen)"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for found in sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(found)
