"""Filter ultra-wideband (UWB) position fixes, and score the filters against an RTK satellite track.

    python examples/uwb.py FOLDER [--plot uwb.png]

FOLDER, or any folder under it, holds LS.csv (the fixes) and trajectory.csv (the track). Each has the columns
timestamp (ns), x and y (m). The ADIP laboratory of Hanyang University publishes such runs at
https://github.com/cucudasluv/UWB-dataset under the Apache-2.0 license.
"""

import argparse
import codecs
import csv
import math
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import robustest as rt
from robustest.plots import Table

Array = NDArray[np.float64]

# One setting for every run. They are round numbers, not fitted to the reference track.
STEP = 0.1  # s, the receiver's nominal period
DENSITY = 0.1  # m²/s³, how fast the velocity wanders
VARIANCE = 0.25  # m², of a fix on each axis
COLOR = rt.Colored(measurement=0.5)
JITTER = 0.01  # s, the error allowed in a time step
GATE = 3 * VARIANCE**0.5  # m
PATIENCE = 5  # fixes that the gate may reject in a row

COLUMNS = ("timestamp", "x", "y")


def number(text: str, where: str, decimal_comma: bool) -> float:
    """A finite number, or NaN for a cell that is marked as missing."""
    if text.lower() in ("", "na", "n/a", "#n/a", "null"):
        return math.nan
    try:
        value = float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        raise ValueError(f"{where} is {text!r}. Write a plain number, or leave the cell empty.") from None
    if math.isinf(value):
        raise ValueError(f"{where} is {text!r}. Leave the cell empty if there was no fix.")
    return value


def read(path: Path) -> tuple[Array, Array]:
    """Times (s) and positions (m) in time order, without the rows that lack one of them."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    header: list[str] = []
    rows = []
    for count, line in enumerate(raw.decode(encoding, errors="replace").splitlines(), 1):
        if not header:
            for separator in ",;\t":
                names = [name.strip().lower() for name in next(csv.reader([line], delimiter=separator))]
                if all(names.count(name) == 1 for name in COLUMNS):
                    header = names
                    break
            continue
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
        if not any(cells):
            continue
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ValueError(f"{path}, line {count} has {len(cells)} cells, but the header has {len(header)}.")
        where = f"{path}, line {count}"
        rows.append([number(cells[header.index(name)], f"{where}: {name}", separator != ",") for name in COLUMNS])
    if not header:
        raise ValueError(f"{path} has no header with timestamp, x and y once each. Save it as CSV in UTF-8.")
    table = np.array([row for row in rows if not np.isnan(row).any()]).reshape(-1, 3)
    if len(table) < 10:
        raise ValueError(f"{path} has {len(table)} complete rows, but at least 10 are needed.")
    table = table[np.argsort(table[:, 0], kind="stable")]
    times = table[:, 0] / 1e9
    if not STEP / 2 < (usual := np.median(np.diff(times))) < 10 * STEP or np.diff(times).max() > 600:
        raise ValueError(
            f"{path} has time steps of usually {usual:g} s and at most {np.diff(times).max():g} s, but about {STEP} s "
            "is expected. The timestamps must be those of one run, in nanoseconds, and not rounded by a spreadsheet."
        )
    return times, table[:, 1:]


def tracker(dt: float | Array, axes: int = 1) -> rt.Model:
    """Nearly constant velocity, with positions measured from the first fix."""
    return rt.polynomial_model(dt, density=DENSITY, R=VARIANCE, P0=np.repeat([VARIANCE, 1.0], axes), axes=axes)


@cache
def designs() -> dict[str, rt.Estimator]:
    """The filters for one axis and an even time step."""
    model = tracker(STEP)
    driven = model.replace(R=VARIANCE * (1 - COLOR.measurement**2))  # the colored noise keeps the same variance
    horizon = rt.ufir(model).horizon
    return {
        "Kalman, even steps": rt.kalman(model),
        "augmented Kalman": rt.kalman(driven, color=COLOR),
        "regularized": rt.regularized(model, rt.NormBounded(M=[JITTER, 0], Ef=[0, 1])),
        "UFIR": rt.ufir(model, horizon),
        "OFIR": rt.ofir(model, horizon),
        "H∞ FIR": rt.hinf_fir(driven, horizon, color=COLOR),
        "recursive H∞": rt.hinf_recursive(driven, color=COLOR),
        "H∞, predicted": rt.hinf(model, gamma=2 * rt.hinf(model, L=[1, 0], steady=True).gamma, L=[1, 0], strict=False),
    }


def gated(estimator: rt.Estimator, fixes: Array) -> Array:
    """Treat a fix far from the prediction as missing. After PATIENCE of them, believe the fixes until they agree."""
    stream, far, track = estimator.stream(), 0, []
    for fix in fixes:
        far = far + 1 if np.linalg.norm(fix - stream.prediction[:2]) > GATE else 0
        track.append(stream.step(None if 0 < far <= PATIENCE else fix).filtered[:2])
    return np.array(track)


def estimates(times: Array, fixes: Array) -> dict[str, Array]:
    """Each method's position at the time of each fix."""
    y, kalman = fixes - fixes[0], rt.kalman(tracker(np.diff(times), axes=2))
    plain = kalman.run(y)
    tracks = {"raw fixes": y, "Kalman": plain.filtered[:, :2], "gated Kalman": gated(kalman, y)}
    slots = np.append(0, np.cumsum(np.maximum(np.rint(np.diff(times) / STEP), 1))).astype(int)
    even = np.full((2, slots[-1] + 1, 1), np.nan)  # the two axes as a batch, with gaps where fixes were lost
    even[:, slots, 0] = y.T
    with warnings.catch_warnings(action="ignore", category=rt.GuaranteeWarning):  # we score errors, not guarantees
        for name, estimator in designs().items():
            track = getattr(estimator.run(even), "predicted" if "predicted" in name else "filtered")[:, slots, 0].T
            tracks[name] = np.where(np.isnan(track), y, track)  # a window with one fix gives that fix
    tracks["Kalman, predicted"] = plain.predicted[:, :2]
    return {name: track + fixes[0] for name, track in tracks.items()}


def evaluate(folder: Path) -> tuple[Array, Array, dict[str, Array]]:
    """Times, true positions and every method's errors, at the fixes that the reference track spans."""
    (times, fixes), (clock, track) = read(folder / "LS.csv"), read(folder / "trajectory.csv")
    covered = (clock[0] <= times) & (times <= clock[-1])
    if not covered.any():
        raise ValueError(f"In {folder}, the two files cover different times. Use the fixes and track of one run.")
    truth = np.column_stack([np.interp(times[covered], clock, axis) for axis in track.T])
    errors = {name: found[covered] - truth for name, found in estimates(times, fixes).items()}
    return times[covered] - times[0], truth, errors


def slow_part(times: Array, error: Array) -> Array:
    """The median of the error over the surrounding five seconds, which no outlier moves."""
    spans = np.searchsorted(times, times[:, None] + [-2.5, 2.5])
    return np.array([np.median(error[start:stop], axis=0) for start, stop in spans])


def scores(error: Array) -> list[float]:
    """The RMS, the median and the largest horizontal error."""
    distance = np.linalg.norm(error, axis=1)
    return [np.sqrt(np.mean(distance**2)), float(np.median(distance)), distance.max()]


def draw(
    figure: Figure, row: tuple[int, int], title: str, times: Array, truth: Array, errors: dict[str, Array]
) -> None:
    above, history = (figure.add_subplot(row[1], 2, 2 * row[0] + column) for column in (1, 2))
    for name, color, style in (
        ("raw fixes", "#999999", "."),
        ("Kalman", "#0072B2", "-"),
        ("gated Kalman", "#D55E00", "--"),
    ):
        above.plot(*(truth + errors[name]).T, style, color=color, markersize=2, linewidth=1, label=name)
        history.plot(times, np.linalg.norm(errors[name], axis=1), style, color=color, markersize=2, linewidth=1)
    above.plot(*truth.T, color="black", linewidth=1, label="RTK track")
    above.set(xlabel="x (m)", ylabel="y (m)", title=title)
    above.axis("equal")
    above.legend(ncols=4, loc="upper center", fontsize="small")
    history.set(xlabel="time (s)", ylabel="horizontal error (m)")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="a run, or a folder of runs")
    parser.add_argument("--plot", type=Path, default=Path("uwb.png"), help="the picture to write (default: uwb.png)")
    options = parser.parse_args(arguments)
    runs = sorted(path.parent for path in options.folder.rglob("LS.csv"))
    if not runs:
        parser.error(f"there is no LS.csv in or under {options.folder}. Name the folder of a run.")
    figure, problems = Figure(figsize=(12, 4 * len(runs)), layout="constrained"), []
    for index, run in enumerate(runs):
        try:
            times, truth, errors = evaluate(run)
        except (OSError, ValueError, csv.Error, rt.InfeasibleError) as problem:  # one bad run costs only its own table
            problems.append(str(problem))
            continue
        rows = [[name, *(f"{value:.3f}" for value in scores(error))] for name, error in errors.items()]
        print(f"{run}: {len(times)} fixes scored\n")
        print(Table(["method", "RMS (m)", "median (m)", "largest (m)"], rows))
        slow = scores(slow_part(times, errors["raw fixes"]))[0]
        print(f"\nThe slow part of the raw error has an RMS of {slow:.3f} m.\n")
        draw(figure, (index, len(runs)), "/".join(run.resolve().parts[-3:]), times, truth, errors)
    if figure.axes:
        try:
            figure.savefig(options.plot)
        except (OSError, ValueError) as problem:
            problems.append(f"Cannot write {options.plot}: {problem}")
    if problems:
        sys.exit("\n".join(problems))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]  # some consoles cannot show ∞
    main()
