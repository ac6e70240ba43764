"""A real JupyterLab, set up as ``make lab`` sets it up."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import pytest
from pages import ROOT
from playwright.sync_api import expect


@pytest.fixture
def lab(browser, tmp_path):
    (tmp_path / "book").mkdir()
    shutil.copy(ROOT / "book/foundations/failure.md", tmp_path / "book")
    token, runtime = secrets.token_hex(), tmp_path / "runtime"
    places = ("JUPYTER_CONFIG_DIR", "JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    environment = {
        **os.environ,
        **{name: str(tmp_path / name) for name in places},
        "JUPYTER_CONFIG_PATH": str(ROOT / ".jupyter"),
        "JUPYTER_RUNTIME_DIR": str(runtime),
        "JUPYTER_TOKEN": token,
    }
    flags = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--LabApp.expose_app_in_browser=True"]
    offline = [
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", tmp_path / "book", *flags, *offline], env=environment
    )
    try:
        deadline = time.monotonic() + 120
        while not (found := [path for path in runtime.glob("jpserver-*.json") if path.stat().st_size]):
            assert server.poll() is None and time.monotonic() < deadline, "JupyterLab did not start."
            time.sleep(0.5)
        time.sleep(1)
        yield f"{json.loads(found[0].read_text())['url']}lab/tree/failure.md?token={token}"
    finally:
        server.terminate()
        server.wait(60)


def test_a_chapter_runs_and_its_sliders_redraw_independently(lab, page):
    page.set_default_timeout(180_000)
    page.set_viewport_size({"width": 1280, "height": 16_000})  # Lab draws only the cells in view
    page.goto(lab)
    idle = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
    page.wait_for_function(idle)
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    explorers = page.locator(".widget-vbox:has(.noUi-handle)")
    expect(explorers).to_have_count(2, timeout=180_000)
    expect(page.locator(".jp-OutputArea-output", has_text="the last two steps")).to_have_count(1, timeout=180_000)
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0

    def picture(i):
        return explorers.nth(i).locator("path[data-slot]").evaluate_all("all => all.map(p => p.getAttribute('d'))")

    for moved, other, note in ((0, 1, "Kalman 36.0"), (1, 0, "worst: 134.8")):
        expect(explorers.nth(moved)).to_contain_text(note)
        before = picture(moved), picture(other)
        explorers.nth(moved).locator(".noUi-handle").press("ArrowRight")
        expect(explorers.nth(moved)).not_to_contain_text(note, timeout=30_000)
        assert picture(moved) != before[0] and picture(other) == before[1]
