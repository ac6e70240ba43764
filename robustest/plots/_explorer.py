"""One declaration, three outputs: a live widget, a page that needs no kernel, and a still picture."""

import base64
import io
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from typing import Any

from .._core import checks
from .._core.errors import ModelError
from .._core.progress import progress
from ._marks import MOST, Panel, Slider


def _panels(result: Any) -> list[Panel]:
    panels = list(result) if isinstance(result, list | tuple) else [result]
    if not panels or not all(isinstance(panel, Panel | Mapping) for panel in panels):
        raise ModelError(f"A figure is a Panel, a list of Panels or a dict of curves, but got {type(result).__name__}.")
    return [panel if isinstance(panel, Panel) else Panel(panel) for panel in panels]


class Explorer:
    """A figure with every slider position computed. It shows itself as the last line of a notebook cell.

    ``explore`` and ``figure`` make one.

    Examples
    --------
    >>> shown = rt.plots.explore(lambda a: {"line": ([0, 1], [0, a])}, a=[1, 2, 3])
    >>> 'type="range"' in shown.html(), len(shown.still().axes)
    (True, 1)
    """

    def __init__(self, draw: Callable[..., Any], sliders: dict[str, Slider], caption: str, alt: str) -> None:
        from ._axes import Sweep

        total = math.prod(len(slider.values) for slider in sliders.values())
        checks.count("The number of slider combinations", total, limit=MOST)
        frames = []
        for values in progress(itertools.product(*(s.values for s in sliders.values())), "sliders", total=total):
            arguments = dict(zip(sliders, values, strict=True))
            try:
                frames.append(_panels(draw(**arguments)))
            except Exception as error:
                error.add_note(f"This happened at the slider position {arguments}.")
                raise
        if len({len(frame) for frame in frames}) > 1:
            raise ModelError("The function must return the same number of panels at every slider position.")
        if len({tuple((p.xlabel, p.ylabel, p.title, p.xscale, p.yscale) for p in frame) for frame in frames}) > 1:
            raise ModelError("Titles, axis labels and scales cannot change with a slider. Put such text in note.")
        self._sweeps = [Sweep(list(panel)) for panel in zip(*frames, strict=True)]
        self._sliders, self._caption, self._alt = sliders, caption, alt
        self._start = self._position(slider.index for slider in sliders.values())

    def _position(self, indices: Iterable[int]) -> int:
        position = 0
        for slider, index in zip(self._sliders.values(), indices, strict=True):
            position = position * len(slider.values) + index
        return position

    @cached_property
    def _page(self) -> Any:
        from ._page import Page

        return Page(self._sweeps, self._alt)

    def html(self) -> str:
        """The figure as HTML whose sliders need no kernel and no network."""
        return self._page.whole(self._start, self._sliders, self._caption)

    def still(self) -> Any:
        """The starting position as a matplotlib figure, to save or to restyle."""
        from ._axes import still

        return still(self._sweeps, self._start)

    def widget(self) -> Any:
        """The figure as a new ipywidgets control."""
        import ipywidgets

        picture = ipywidgets.HTML(self._page.panels(self._start))
        controls = [
            ipywidgets.SelectionSlider(
                options=[(text, i) for i, text in enumerate(slider.texts)],
                value=slider.index,
                description=slider.label or name,
                style={"description_width": "initial"},
                layout={"width": "95%", "max_width": "40em"},
            )
            for name, slider in self._sliders.items()
        ]

        def redraw(_: Any) -> None:
            picture.value = self._page.panels(self._position(control.value for control in controls))

        for control in controls:
            control.observe(redraw, names="value")
        return ipywidgets.VBox([picture, *controls, ipywidgets.HTML(self._page.caption(self._caption, "p"))])

    def _ipython_display_(self) -> None:
        from IPython.display import display

        output = os.environ.get("ROBUSTEST_OUTPUT")  # set while the book is built
        if output == "pdf":
            self.still().savefig(picture := io.BytesIO(), format="pdf")
            display({"application/pdf": base64.b64encode(picture.getvalue()).decode()}, raw=True)
            settings = "; ".join(f"{s.label or name} = {s.texts[s.index]}" for name, s in self._sliders.items())
            notes = (sweep.frames[self._start].note for sweep in self._sweeps)
            parts = self._caption, settings and f"Shown at {settings}", *notes
            text = ". ".join(part.rstrip(". ") for part in parts if part) + "."
            display({"text/markdown": "*" + re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", text) + "*"}, raw=True)
            return
        bundle: dict[str, Any] = {"text/plain": repr(self), "text/html": self.html()}
        if self._sliders and not output and find_spec("ipywidgets"):
            bundle = {**self.widget()._repr_mimebundle_(), **bundle}
        display(bundle, raw=True)

    def __repr__(self) -> str:
        return f"<Figure{' with sliders for ' + ', '.join(self._sliders) if self._sliders else ''}>"


def explore(
    draw: Callable[..., Any], /, *, caption: str = "", alt: str = "", **sliders: Slider | Iterable[Any]
) -> Explorer:
    """A figure with sliders. The function is called once for every combination, up to 5,000 of them.

    Parameters
    ----------
    draw : function
        Takes one keyword for each slider. Returns a ``Panel``, a list of them, or a dict of curves.
    caption : str
        Shown under the figure.
    alt : str
        What the figure shows, for a screen reader. The axis and curve labels are added to it.
    **sliders : Slider or sequence
        The positions of each parameter of ``draw``.

    Examples
    --------
    >>> def response(pole):
    ...     k = np.arange(30)
    ...     return rt.plots.Panel({"response": (k, pole**k)}, "step", "state")
    >>> rt.plots.explore(response, pole=np.linspace(-1, 1, 21))
    <Figure with sliders for pole>
    """
    if not callable(draw):
        raise ModelError("explore needs a function that draws one position. For a fixed picture use figure.")
    return Explorer(draw, {k: v if isinstance(v, Slider) else Slider(v) for k, v in sliders.items()}, caption, alt)


def figure(panels: Panel | Sequence[Panel], *, caption: str = "", alt: str = "") -> Explorer:
    """A figure without sliders, from one or more ``panels``. ``caption`` and ``alt`` are as for ``explore``.

    Examples
    --------
    >>> rt.plots.figure(rt.plots.Panel({"Kalman": ([0, 1], [2, 3])}, "step", "error (m)"))
    <Figure>
    """
    return Explorer(lambda: panels, {}, caption, alt)
