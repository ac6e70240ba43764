"""The process that runs one submitted notebook and checks its functions."""

import json
import sys
from pathlib import Path
from typing import Any

from IPython.core.interactiveshell import InteractiveShell

from ..exercises._check import exercises, fault


class _Shell(InteractiveShell):
    def enable_gui(self, gui: Any = None) -> None:
        """Accept ``%matplotlib inline``; nothing is shown."""


def main(job: Path, destination: Path) -> None:
    """Save a report after every cell, so that answers before an endless one still count."""
    task, shell = json.loads(job.read_text()), _Shell.instance()
    report: dict[str, Any] = {"faults": {}, "errors": [], "finished": False}
    checked: dict[str, Any] = {}

    def save() -> None:
        draft = destination.with_suffix(".draft")
        draft.write_text(json.dumps(report))
        draft.replace(destination)

    def judge(name: str) -> None:
        function = checked[name] = shell.user_ns.get(name)
        report["faults"][name] = "The function did not finish."
        save()
        report["faults"][name] = fault(exercises()[name], function) if callable(function) else "No such function."
        save()

    for number, cell in enumerate(task["cells"], 1):
        result = shell.run_cell(cell)
        if error := result.error_before_exec or result.error_in_exec:
            report["errors"].append(f"Code cell {number} raised {type(error).__name__}: {error}"[:200])
            save()
        for name in task["names"]:
            if shell.user_ns.get(name) is not checked.get(name):
                judge(name)
    for name in task["names"]:  # the final state counts: a later cell may have defined a helper
        judge(name)
    report["finished"] = True
    save()


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
