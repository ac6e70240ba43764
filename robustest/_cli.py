"""The ``robustest`` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from ._core.errors import ModelError

_GRADING = """Run every notebook in FOLDER and its subfolders, and write one row of scores for each file.
This RUNS THE STUDENTS' CODE with your permissions: use a disposable account or machine.
The solutions are public, so a score shows that an answer works, not who wrote it."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="robustest", description="Hand out and grade Robust State Estimation.")
    parser.add_argument("--version", action="version", version=version("robustest"))
    commands = parser.add_subparsers(dest="command", required=True)
    about = "Write the book to DIR as notebooks. Files that are already there are never changed."
    init = commands.add_parser("init", help="write the book as notebooks", description=about)
    init.add_argument("folder", metavar="DIR", type=Path)
    init.add_argument("--student", action="store_true", help="leave out the solutions")
    grade = commands.add_parser("grade", help="score submitted notebooks", description=_GRADING)
    grade.add_argument("folder", metavar="FOLDER", type=Path)
    grade.add_argument("-o", "--output", type=Path, default=Path("scores.csv"), help="a new file (default: scores.csv)")
    grade.add_argument("--timeout", type=float, default=300, help="seconds for each notebook (default: 300)")
    grade.add_argument("--chapter", help="the chapter that was set, such as kalman (default: each notebook's own)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a file name that the console cannot show must not stop the work
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if arguments.command == "init":
            from ._book.handout import write_book

            write_book(arguments.folder, student=arguments.student)
        else:
            from ._book.grading import grade

            grade(arguments.folder, arguments.output, arguments.timeout, arguments.chapter)
    except ModuleNotFoundError as error:
        problem = f"{error.name} is missing. Install robustest with its book extra: pip install '.[book]' in a clone."
    except (ModelError, OSError) as error:
        problem = str(error)
    else:
        return 0
    print(f"robustest: {problem}", file=sys.stderr)
    return 2
