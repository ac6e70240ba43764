"""The public names: all documented, all in the reference, and cheap to import."""

import inspect
import re
import subprocess
import sys

import pytest
from pages import ROOT, text

import robustest as rt

MODULES = [rt, rt.lmi, rt.systems, rt.plots, rt.exercises, rt.ledger]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def test_the_reference_lists_exactly_the_public_names():
    listed = set()
    for module, body in re.findall(r"currentmodule:: (\S+)(.*?)```", text("book/appendix/library"), re.S):
        listed |= {f"{module}.{name}" for name in re.findall(r"\.\. auto\w+:: (\w+)", body)}
    assert listed == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_names_its_arguments(name):
    item = PUBLIC[name]
    assert ">>>" in item.__doc__
    if inspect.isfunction(item) or "Parameters\n" in item.__doc__:
        described = item.__doc__.split("Examples\n")[0]
        assert [key for key in inspect.signature(item).parameters if not re.search(rf"\b{key}\b", described)] == []


def test_importing_loads_only_numpy_and_scipy():
    heavy = "cvxpy", "clarabel", "matplotlib", "ipywidgets", "IPython", "pandas", "tqdm"
    script = f"import sys, robustest; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize("page", ["README.md", "book/appendix/library.md"])
def test_the_opening_example_runs(page):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    exec(code, names := {})
    assert names["estimate"].filtered.shape == (4, 2)
