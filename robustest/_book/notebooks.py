"""Turn a MyST chapter into a Jupyter notebook, with or without its solutions."""

import os
import re
from pathlib import Path
from typing import Any

import jupytext
import nbformat

_START = re.compile(r"^:{3,}\{solution-start\}.*\n(?::\w+:.*\n)*:{3,}[ \t]*$", re.M)
_END = re.compile(r"^:{3,}\{solution-end\}\s*\n:{3,}[ \t]*$", re.M)
_SOLUTION = re.compile(r"^(:{3,})\{solution\}.*?^\1[ \t]*$", re.M | re.S)


def is_notebook(path: Path) -> bool:
    return path.suffix == ".ipynb" or (path.suffix == ".md" and "```{code-cell}" in path.read_text(encoding="utf-8"))


def _with_links(text: str, path: Path) -> str:
    """JupyterLab cannot follow a reference to another page, so name that page and link to its file."""
    book = next(folder for folder in path.resolve().parents if (folder / "references.bib").exists())
    for page in book.rglob("*.md"):
        if heading := re.search(r"^\((\S+)\)=\n# (.+)", page.read_text(encoding="utf-8"), re.M):
            target = page.with_suffix(".ipynb") if is_notebook(page) else page
            link = Path(os.path.relpath(target, path.resolve().parent)).as_posix()
            text = text.replace(f"{{ref}}`{heading[1]}`", f"[{heading[2]}]({link})")
    return text


def _without_solutions(cells: list[Any]) -> list[Any]:
    kept, inside = [], False
    for cell in cells:
        if cell.cell_type != "markdown":
            if not inside:
                kept.append(cell)
            continue
        text, cell.source = _SOLUTION.sub("", cell.source), ""
        while True:
            gate = (_END if inside else _START).search(text)
            if not inside:
                cell.source += text[: gate.start()] if gate else text
            if not gate:
                break
            text, inside = text[gate.end() :], not inside
        cell.source = re.sub(r"\n{3,}", "\n\n", cell.source).strip()
        if cell.source:
            kept.append(cell)
    return kept


def _with_answer_cells(cells: list[Any]) -> list[Any]:
    """End a cell after each exercise, and give an exercise with no starter code an empty cell to answer in."""
    result = []
    for cell, following in zip(cells, [*cells[1:], None], strict=True):
        exercises = re.finditer(r"^(:{3,})\{exercise\}.*?^\1[ \t]*$", cell.source, re.M | re.S)
        start = 0
        for exercise in exercises if cell.cell_type == "markdown" else ():
            result.append(nbformat.v4.new_markdown_cell(cell.source[start : exercise.end()].strip()))
            start = exercise.end()
            if cell.source[start:].strip() or following is None or "starter" not in following.metadata.get("tags", ()):
                result.append(nbformat.v4.new_markdown_cell("*Your answer:*"))
        cell.source = cell.source[start:].strip()
        if cell.source:
            result.append(cell)
    return result


def notebook_text(path: Path, *, student: bool = False) -> str:
    """The chapter at ``path`` as the text of an ``.ipynb`` file that runs on its own."""
    notebook = jupytext.reads(_with_links(path.read_text(encoding="utf-8"), path), "md:myst")
    # The cells that check the prose's numbers would fail as soon as a reader changes a parameter.
    cells = [cell for cell in notebook.cells if "remove-cell" not in cell.metadata.get("tags", ())]
    for cell in cells:
        cell.source = re.sub(r"^from robustest.ledger import quoted\n", "", cell.source, flags=re.M)
    notebook.cells = _with_answer_cells(_without_solutions(cells)) if student else cells
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
        "robustest": {"chapter": path.stem},
    }
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return nbformat.writes(nbformat.from_dict(notebook)) + "\n"
