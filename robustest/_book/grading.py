"""Score a folder of submitted notebooks. Each runs in a process of its own, so it can spoil only its own row."""

import contextlib
import csv
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import unicodedata
from pathlib import Path
from typing import Any

import psutil

from .._core import checks
from .._core.errors import ModelError
from ..exercises._check import exercises

_COLUMNS = ("file", "chapter", "passed", "total", "status", "notes")
_LITTER = ("__MACOSX", "__pycache__", "Thumbs.db", "desktop.ini")


def _read(path: Path) -> tuple[list[str], Any]:
    """A notebook's code cells, and the chapter named in its metadata. The file's name plays no part."""
    notebook = json.loads(path.read_bytes())  # json detects a byte-order mark and UTF-16
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    return cells, notebook.get("metadata", {}).get("robustest", {}).get("chapter")


def _chapter(cells: list[str], declared: Any) -> str | None:
    """The declared chapter or, if an editor dropped the metadata, the only one whose functions are defined."""
    if any(exercise.chapter == declared for exercise in exercises().values()):
        return str(declared)
    defined = re.findall(r"^def (\w+)", "\n".join(cells), re.M)
    found = {exercises()[name].chapter for name in defined if name in exercises()}
    return found.pop() if len(found) == 1 else None


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End a process and whatever it started."""
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            child.kill()
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _execute(cells: list[str], names: list[str], timeout: float) -> tuple[str, dict[str, Any]]:
    """How the run ended, and the last report that it wrote."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        job, report, desk = (Path(scratch, name) for name in ("job.json", "report.json", "desk"))
        job.write_text(json.dumps({"cells": cells, "names": names}))
        desk.mkdir()
        process = subprocess.Popen(
            [sys.executable, "-m", "robustest._book.submission", job, report],
            cwd=desk,
            env={**os.environ, "ROBUSTEST_OUTPUT": "site", "MPLBACKEND": "agg", "IPYTHONDIR": scratch},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            process.wait(timeout)
            status = "crashed"
        except subprocess.TimeoutExpired:
            status = "timed out"
        finally:
            _stop(process)
        try:
            found = json.loads(report.read_text())
        except (OSError, ValueError):
            found = {}
    if found.get("finished"):
        status = "ran with errors" if found.get("errors") else "ran"
    return status, found


def _score(path: Path, timeout: float, chapter: str | None) -> list[Any]:
    try:
        cells, declared = _read(path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        return ["", 0, "", "unreadable", f"Not a Jupyter notebook ({type(error).__name__}: {error})"]
    chapter = chapter or _chapter(cells, declared)
    if chapter is None:
        return ["", 0, "", "unknown chapter", "Cannot tell which chapter this is. Grade it again with --chapter."]
    names = [name for name, exercise in exercises().items() if exercise.chapter == chapter]
    status, report = _execute(cells, names, timeout)
    faults = {name: report.get("faults", {}).get(name, "Not reached.") for name in names}
    notes = [f"{name}: {fault}" for name, fault in faults.items() if fault] + report.get("errors", [])[:3]
    return [chapter, sum(not fault for fault in faults.values()), len(names), status, " | ".join(notes)]


def _as_text(cell: Any) -> Any:
    """A cell that no spreadsheet takes for a formula, even one that splits rows at semicolons."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"[\x00-\x1f]", " ", unicodedata.normalize("NFC", cell))[:2000]
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", text)


def grade(folder: Path, output: Path, timeout: float, chapter: str | None) -> None:
    """Write one row for every file under ``folder``. Each row is saved as soon as it is known."""
    checks.number("--timeout", timeout, above=0, at_most=86_400)
    if chapter is not None:
        checks.choice("--chapter", chapter, tuple(sorted({exercise.chapter for exercise in exercises().values()})))
    if not folder.is_dir():
        raise ModelError(f"{folder} is not a folder. Give the folder that holds the submitted notebooks.")
    names = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    names = [name for name in names if not any(part.startswith(".") or part in _LITTER for part in name.parts)]
    if not names:
        raise ModelError(f"{folder} holds no files to grade.")
    if os.path.lexists(output):
        raise ModelError(f"{output} exists and will not be overwritten. Name a new file with --output.")
    print("Running the submitted code, with your permissions.")
    # With a byte-order mark, spreadsheets read accented names correctly.
    with output.open("x", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        table = csv.writer(file)
        table.writerow(_COLUMNS)
        for name in names:
            row = _score(folder / name, timeout, chapter)
            table.writerow(map(_as_text, [name.as_posix(), *row]))
            file.flush()
            print(f"{name}: {row[1]} of {row[2] or '?'} ({row[3]})", flush=True)
    print(f"Wrote {output}.")
