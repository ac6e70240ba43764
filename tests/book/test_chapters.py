"""What every chapter owes its readers, checked from its source."""

import json
import re
import subprocess
import sys

import pytest
from pages import CHAPTERS, PAGES, ROOT, code_cells, text

from robustest._book.notebooks import notebook_text
from robustest.exercises import check
from robustest.exercises._check import exercises

BY_STEM = {name.rsplit("/", 1)[1]: name for name in CHAPTERS}


def test_every_file_is_in_the_table_of_contents():
    files = {path.relative_to(ROOT).with_suffix("").as_posix() for path in (ROOT / "book").rglob("*.md")}
    assert {name for name in files if ".ipynb_checkpoints" not in name} == set(PAGES)


@pytest.mark.parametrize("name", CHAPTERS)
def test_exercises_are_graded_solved_and_checked(name):
    source = text(name)
    found = re.findall(r"\{exercise\} (.*)\n:label: (\S+)", source)
    assert len(found) >= 5 and all("★" in title for title, _ in found)
    assert re.findall(r"\{solution(?:-start)?\} (\S+)\n:class: dropdown", source) == [label for _, label in found]
    declared = {key for key, exercise in exercises().items() if BY_STEM[exercise.chapter] == name}
    assert declared and set(re.findall(r'assert check\(\s*"(\w+)"', source)) == declared


@pytest.mark.parametrize("name", exercises())
def test_a_check_accepts_the_solution_and_rejects_the_blank_and_mistakes(name, capsys):
    exercise = exercises()[name]
    imports, *cells = code_cells(BY_STEM[exercise.chapter])
    starter, solution = (cell for cell in cells if re.search(rf'check\(\s*"{name}"', cell.source))
    assert "starter" in starter.metadata["tags"]
    for cell, verdict in ((starter, "returns nothing"), (solution, "passed all")):
        exec(f"{imports.source}\n{cell.source}", {})
        assert verdict in capsys.readouterr().out
    assert exercise.mistakes
    for hint, mistake in exercise.mistakes.items():
        assert not check(name, mistake)
        assert hint in capsys.readouterr().out


@pytest.mark.parametrize("student", [False, True])
def test_the_notebooks_pass_ruff(tmp_path, student):
    """An undefined name here means that a cell depends on one that readers do not get."""
    for name in PAGES:
        if code_cells(name):
            notebook = notebook_text(ROOT / f"{name}.md", student=student)
            (tmp_path / f"{name.replace('/', '-')}.ipynb").write_text(notebook, encoding="utf-8")
    rules = ["--select", "E7,E9,F,B", "--ignore", "E741,B018,F811" + ",F401" * student]
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--output-format", "concise", *rules, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_student_notebook_has_every_exercise_and_no_solution(name):
    cells = json.loads(notebook_text(ROOT / f"{name}.md", student=True))["cells"]
    handout, source = "\n".join("".join(cell["source"]) for cell in cells), text(name)
    assert handout.count("{exercise}") == source.count("{exercise}")
    assert "{solution" not in handout and "assert check(" not in handout
    assert sum("starter" in cell["metadata"].get("tags", ()) for cell in cells) == source.count("[starter")
    for solution in re.findall(r":class: dropdown\n(?::::\n)?\n(.*?)\n:::", source, re.S):
        assert max(solution.split("\n\n"), key=len) not in handout
