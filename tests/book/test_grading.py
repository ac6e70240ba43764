import csv
import json

import nbformat
import pytest
from pages import ROOT

from robustest._book.notebooks import notebook_text
from robustest._cli import main

RIGHT = "def scalar_variance(f, q):\n    return q / (1 - f**2)"


def notebook(*cells):
    return nbformat.writes(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells]))


def grade(tmp_path, files, *flags):
    for name, content in files.items():
        path = tmp_path / "in" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert main(["grade", str(tmp_path / "in"), "--output", str(tmp_path / "scores.csv"), *flags]) == 0
    with (tmp_path / "scores.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def outcomes(rows):
    return {name: (row["passed"], row["status"]) for name, row in rows.items()}


def test_the_solutions_score_full_marks_and_the_handout_none(tmp_path):
    chapter = ROOT / "book/foundations/failure.md"
    rows = grade(tmp_path, {"full.ipynb": notebook_text(chapter), "blank.ipynb": notebook_text(chapter, student=True)})
    assert outcomes(rows) == {"full.ipynb": ("2", "ran"), "blank.ipynb": ("0", "ran")}
    assert rows["blank.ipynb"]["total"] == "2" and "returns nothing" in rows["blank.ipynb"]["notes"]


def test_a_bad_submission_costs_only_its_own_row(tmp_path):
    files = {
        "broken.ipynb": "{ not json",
        "essay.pdf": b"%PDF-\xff\xfe",
        "list.ipynb": json.dumps([1]),
        "crash.ipynb": notebook("import os; os._exit(1)", RIGHT),
        "errors.ipynb": notebook("1 / 0", "def (", "input()", "import sys; sys.exit()", RIGHT),
        "magic.ipynb": notebook("%matplotlib inline\n" + RIGHT),
        "other.ipynb": notebook("x = 1"),
        "Zoe\u0308 Nu\u0301n\u0303ez/copy.ipynb.txt": notebook(RIGHT).encode("utf-16"),
        "=SUM(1);@x.ipynb": notebook(RIGHT.replace("**2", "")),
        ".ipynb_checkpoints/old.ipynb": notebook(RIGHT),
    }
    assert outcomes(grade(tmp_path, files)) == {
        "broken.ipynb": ("0", "unreadable"),
        "essay.pdf": ("0", "unreadable"),
        "list.ipynb": ("0", "unreadable"),
        "crash.ipynb": ("0", "crashed"),
        "errors.ipynb": ("1", "ran with errors"),
        "magic.ipynb": ("1", "ran"),
        "other.ipynb": ("0", "unknown chapter"),
        "Zoë Núñez/copy.ipynb.txt": ("1", "ran"),
        "'=SUM(1);'@x.ipynb": ("0", "ran"),
    }


def test_an_endless_notebook_keeps_the_marks_it_had_earned(tmp_path):
    files = {"a.ipynb": notebook(RIGHT, "import time\nwhile True: time.sleep(1)"), "b.ipynb": notebook("x = 1")}
    rows = grade(tmp_path, files, "--timeout", "25", "--chapter", "failure")
    assert outcomes(rows) == {"a.ipynb": ("1", "timed out"), "b.ipynb": ("0", "ran")}


@pytest.mark.parametrize(
    "flags, message", [([], "will not be overwritten"), (["--chapter", "x"], "kalman"), (["--timeout", "0"], "above 0")]
)
def test_refusals_leave_earlier_scores_alone(tmp_path, capsys, flags, message):
    scores = tmp_path / "scores.csv"
    scores.write_text("earlier")
    assert main(["grade", str(tmp_path), "-o", str(scores), *flags]) == 2
    assert message in capsys.readouterr().err and scores.read_text() == "earlier"
