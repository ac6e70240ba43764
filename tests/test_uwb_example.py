"""The UWB example, on runs made here and, if ROBUSTEST_UWB names their folder, on the published ones."""

import os
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

ROOT = Path(__file__).resolve().parent.parent
uwb = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "uwb.py")))
START = 1_700_000_000 * 10**9


def text(times, positions):
    rows = (f"{START + round(t * 1e9)},{x:.6f},{y:.6f},1.5" for t, (x, y) in zip(times, positions, strict=True))
    return "\n".join(["timestamp,x,y,z", *rows]) + "\n"


def path_at(times):
    return np.column_stack([500 + times, -300 + 3 * np.sin(0.2 * times)])


def make_run(folder):
    """Uneven fixes with a dropout longer than any horizon and one outlier, and a track that ends before they do."""
    rng = np.random.default_rng(0)
    times = np.delete(np.arange(300) * 0.1 + rng.uniform(0, 0.01, 300), np.s_[200:230])
    fixes = path_at(times) + 0.3 * rng.normal(size=(len(times), 2))
    fixes[100] += 20
    clock = np.arange(0, 28.01, 0.125)
    folder.mkdir(parents=True)
    (folder / "LS.csv").write_text(text(times, fixes))
    (folder / "trajectory.csv").write_text(text(clock, path_at(clock)))
    return times, fixes


def test_errors_match_the_known_truth_and_filterpy(tmp_path):
    times, fixes = make_run(tmp_path / "run")
    _, truth, errors = uwb.evaluate(tmp_path / "run")
    scored = times <= 28
    assert_allclose(truth, path_at(times[scored]), rtol=0, atol=1e-3)
    assert_allclose(errors["raw fixes"], (fixes - path_at(times))[scored], atol=1e-3)
    peer = KalmanFilter(2, 1)
    peer.x, peer.P, peer.H, peer.R = np.array([fixes[0, 1], 0]), np.diag([0.25, 1]), np.eye(1, 2), 0.25
    expected = []
    for dt, fix in zip(np.diff(times, prepend=times[0]), fixes[:, 1], strict=True):
        peer.predict(F=np.array([[1, dt], [0, 1]]), Q=Q_continuous_white_noise(2, dt, 0.1))
        peer.update(fix)
        expected.append(peer.x[0])
    assert_allclose((errors["Kalman"] + truth)[:, 1], np.array(expected)[scored], rtol=0, atol=1e-4)
    calm = {name: uwb.scores(error[20:100])[0] for name, error in errors.items()}  # before the outlier and the dropout
    assert max(calm, key=calm.get) == "raw fixes"
    assert np.abs(errors["gated Kalman"][100]).max() < 0.5 < 2 < np.abs(errors["Kalman"][100]).max()


def test_the_gate_gives_way_to_a_real_jump():
    fixes = np.zeros((200, 2))
    fixes[50:] = 10
    track = uwb.gated(uwb.rt.kalman(uwb.tracker(0.1, axes=2)), fixes)
    assert not track[:55].any()
    assert_allclose(track[-1], 10, atol=0.01)


def test_a_bad_run_costs_only_its_own_table(tmp_path, capsys):
    make_run(tmp_path / "a")
    make_run(tmp_path / "b")
    (tmp_path / "a" / "trajectory.csv").unlink()
    with pytest.raises(SystemExit, match=r"trajectory\.csv"):
        uwb.main([str(tmp_path), "--plot", str(tmp_path / "plot.png")])
    assert capsys.readouterr().out.count("gated Kalman") == 1
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        uwb.main([str(tmp_path / "nowhere")])
    assert "no LS.csv" in capsys.readouterr().err


TIMES = np.arange(12) * 0.1
PLAIN = text(TIMES, path_at(TIMES))


@pytest.mark.parametrize(
    "saved",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        ("Run 1, 20 °C\n\n" + PLAIN.upper().replace(",", ", ") + ",,,\n").encode("cp1252"),
        (PLAIN + f"{START},,NaN,1\n").encode(),
    ],
)
def test_files_as_spreadsheets_save_them(tmp_path, saved):
    (tmp_path / "LS.csv").write_bytes(saved)
    times, positions = uwb.read(tmp_path / "LS.csv")
    assert_allclose(times - START / 1e9, TIMES, atol=1e-6)
    assert_allclose(positions, path_at(TIMES), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("", "no header"),
        (PLAIN.replace("500.100000", "far"), "line 3: x is 'far'"),
        (PLAIN.replace("500.100000", "500,1"), "line 3 has 5 cells"),
        (re.sub(r"\d{19}", "1.7E+18", PLAIN), "rounded by a spreadsheet"),
        (re.sub(r"(\d{13})\d{6}", r"\1", PLAIN), "nanoseconds"),
    ],
    ids=["empty", "text", "decimal comma", "rounded stamps", "milliseconds"],
)
def test_unreadable_files_name_the_cause(tmp_path, saved, message):
    (tmp_path / "LS.csv").write_text(saved)
    with pytest.raises(ValueError, match=message):
        uwb.read(tmp_path / "LS.csv")


@pytest.mark.skipif(not os.environ.get("ROBUSTEST_UWB"), reason="ROBUSTEST_UWB does not name the published data")
def test_the_project_page_reports_the_published_run():
    runs = [path.parent for path in Path(os.environ["ROBUSTEST_UWB"]).rglob("LS.csv")]
    assert runs, "ROBUSTEST_UWB names a folder with no LS.csv"
    page = (ROOT / "book" / "practice" / "uwb.md").read_text(encoding="utf-8")
    for run in runs:
        times, _, errors = uwb.evaluate(run)
        assert all(np.isfinite(error).all() for error in errors.values())
        if run.name == "NLOS_A1" or run.parts[-3:] == ("NLOS", "Trajectory_A", "Case_1"):
            for name, error in errors.items():
                cells = re.search(rf"^\| {name} \|(.*)\|$", page, re.MULTILINE)[1].split("|")
                assert_allclose(uwb.scores(error), [float(cell) for cell in cells], atol=0.002, err_msg=name)
            assert f"{uwb.scores(uwb.slow_part(times, errors['raw fixes']))[0]:.3f} m" in page
            squared = np.sort((errors["raw fixes"] ** 2).sum(axis=1))
            assert f"{squared[-len(squared) // 100 :].sum() / squared.sum():.0%} of the squared" in page
