"""Compare a Kalman filter with two robust ones as one entry of the model goes wrong. This draws the README's figure.

python examples/model_error.py NEW_FILE.png
"""

import argparse
from pathlib import Path

import robustest as rt
from robustest.plots import Panel, figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to create")
    picture = parser.parse_args().picture
    if picture.exists() or not picture.parent.is_dir():
        parser.error(f"{picture} must be a new file in an existing folder.")

    model, uncertainty = rt.systems.fu()
    filters = {
        "Kalman": rt.kalman(model),
        "guaranteed cost": rt.guaranteed_cost(model, uncertainty, L=[1, 0]),
        "UFIR, 5 samples": rt.ufir(model, horizon=5),
    }
    truths = {0.3 * i / 40: uncertainty.apply(model, i / 40) for i in range(-40, 41)}
    result = rt.compare(filters, truths, which="predicted", L=[1, 0], nominal=0)
    print(result)

    curves = {name: (result.labels, errors) for name, errors in zip(result.names, result.rmse, strict=True)}
    drawing = figure(Panel(curves, "error in one entry of F", "exact RMSE", yscale="log")).still()
    drawing.set_size_inches(6.4, 2.6)
    drawing.savefig(picture, format="png", dpi=120)


if __name__ == "__main__":
    main()
