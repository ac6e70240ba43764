"""Reshape the book for LaTeX, so that the PDF has the site's parts and chapter numbers."""

from pathlib import Path
from typing import Any

import yaml
from docutils import nodes
from sphinx import addnodes


def _latex(code: str) -> Any:
    return nodes.raw("", code, format="latex")


def _divide(app: Any, tree: Any) -> None:
    """Front matter without numbers, then the parts, then the appendices."""
    (root,) = (node for node in tree.children if isinstance(node, nodes.section))
    for section in [node for node in root.children if isinstance(node, nodes.section)]:
        section.replace_self([nodes.rubric("", section[0].astext()), *section.children[1:]])
    root.insert(1, _latex(r"\setcounter{secnumdepth}{-2}\chapter{Preface}"))
    pages = {node["docname"]: node for node in tree.findall(addnodes.start_of_file)}
    parts = yaml.safe_load(Path(app.srcdir, "_toc.yml").read_text(encoding="utf-8")).get("parts", [])
    for part in parts[1:]:
        opening = r"\setcounter{secnumdepth}{1}" + ("" if part.get("numbered") else r"\appendix")
        caption = part["caption"]
        heading = rf"\part*{{{caption}}}\addcontentsline{{toc}}{{part}}{{{caption}}}"
        pages[part["chapters"][0]["file"]].insert(0, _latex(opening + heading))


def _drop_hidden_code(tree: Any) -> None:
    for cell in list(tree.findall(nodes.container)):
        if cell.get("hide_mode") == "input":
            cell.children = [child for child in cell.children if child.get("nb_element") != "cell_code_source"]


def _share_table_width(tree: Any) -> None:
    """A table that breaks across pages cannot wrap its text unless its columns have widths."""
    for table in tree.findall(nodes.table):
        rows = [[len(entry.astext()) for entry in row.children] for row in table.findall(nodes.row)]
        widths = [min(max(column), 60) + 10 for column in zip(*rows, strict=True)]
        if len(rows) > 20 and sum(widths) > 100:
            table["classes"] += ["longtable", "colwidths-given"]
            for column, width in zip(table.findall(nodes.colspec), widths, strict=True):
                column["colwidth"] = width


def _mend_proofs_and_exercises(app: Any, tree: Any) -> None:
    """sphinx-proof gives a proof an empty title bar, and sphinx-exercise refers to labels that it never writes."""
    for proof in list(tree.findall(lambda node: type(node).__name__ == "proof_node")):
        proof.replace_self([*proof[0].children, _latex(r"\nopagebreak\hfill$\square$\par")])
    numbers = {
        label: ".".join(map(str, number))
        for page in app.env.toc_fignumbers.values()
        for label, number in page.get("exercise", {}).items()
    }
    for reference in list(tree.findall(nodes.reference)):
        label = reference.get("refid") or reference.get("refuri", "").rpartition("#")[2]
        if isinstance(reference, addnodes.number_reference) and label in numbers:
            reference.replace_self(_latex(rf"\hyperref[exercise:{label}]{{Exercise {numbers[label]}}}"))


def prepare(app: Any, tree: Any, _: str) -> None:
    if app.builder.format == "latex":
        _divide(app, tree)
        _drop_hidden_code(tree)
        _share_table_width(tree)
        _mend_proofs_and_exercises(app, tree)
