"""Lay out a figure as self-contained HTML. It uses no ids, so any number of figures can share a page."""

import base64
import json
from html import escape
from importlib.resources import files

from ._axes import FILL, GRID, MARKER, Sweep
from ._marks import Slider
from ._styles import Style

_CARD = "background:#fff;color:#222;padding:8px;border-radius:4px;font:14px/1.4 sans-serif;"
_ROW = "display:flex;flex-wrap:wrap;justify-content:center;"


def _stroke(kind: str, style: Style, unit: float) -> str:
    color, dashes, width = style
    if kind in MARKER:
        return f'fill="none" stroke="{color}" stroke-width="{MARKER[kind] * unit:g}" stroke-linecap="round"'
    if kind == "region":
        return f'fill="{color}" fill-opacity="{FILL}" stroke="{color}" stroke-width="{unit:g}"'
    pattern = " ".join(f"{d * width * unit:.3g}" for d in dashes) or "none"
    line = f'stroke-width="{width * unit:g}" stroke-dasharray="{pattern}" stroke-linejoin="round"'
    return f'fill="none" stroke="{color}" {line}'


def _legend(sweep: Sweep) -> str:
    entries = []
    for label, curve in sweep.curves.items():
        if not label.startswith("_"):
            shape = "M15 6h0" if curve.kind in MARKER else "M4 1h22v10h-22z" if curve.kind == "region" else "M0 6h30"
            key = f'<path d="{shape}" {_stroke(curve.kind, sweep.styles[label], 1.3)}/>'
            entries.append(f'<span><svg width="30" height="12" aria-hidden="true">{key}</svg> {escape(label)}</span>')
    return f'<div style="{_ROW}gap:0 14px;font-size:13px">{"".join(entries)}</div>'


class Page:
    """The axes of every panel, and for each slider position the index of every path and note in ``strings``."""

    def __init__(self, sweeps: list[Sweep], alt: str) -> None:
        self.sweeps, self.alt = sweeps, alt
        self.size = (4.1, 3.2) if len(sweeps) > 1 else (4.6, 3.9) if sweeps[0].panel.equal else (5.8, 3.3)
        self.backgrounds = [sweep.background(self.size) for sweep in sweeps]
        known: dict[str, int] = {}
        self.frames = [
            [known.setdefault(text, len(known)) for sweep in sweeps for text in self._texts(sweep, position)]
            for position in range(len(sweeps[0].frames))
        ]
        self.strings = list(known)

    @staticmethod
    def _texts(sweep: Sweep, position: int) -> list[str]:
        frame = sweep.frames[position]
        return [*(sweep.path(frame.curves.get(label)) for label in sweep.curves), frame.note]

    def _description(self, sweep: Sweep) -> str:
        panel, labels = sweep.panel, "; ".join(label for label in sweep.curves if not label.startswith("_"))
        parts = self.alt, panel.title, f"Plot of {panel.ylabel} against {panel.xlabel}", labels and f"Curves: {labels}"
        return ". ".join(part.rstrip(".") for part in parts if part) + "."

    def panels(self, position: int) -> str:
        texts = (escape(self.strings[i]) for i in self.frames[position])
        wide, high = (72 * inches for inches in self.size)
        parts = []
        for sweep, (picture, (left, top, width, height)) in zip(self.sweeps, self.backgrounds, strict=True):
            paths = "".join(
                f'<path data-slot="" d="{next(texts)}" {_stroke(curve.kind, sweep.styles[label], GRID)}/>'
                for label, curve in sweep.curves.items()
            )
            room = "min-height:1.4em;" if any(frame.note for frame in sweep.frames) else ""
            parts.append(
                f'<div style="flex:1 1 290px;min-width:0;max-width:{1.5 * wide:.0f}px">'
                f'<svg role="img" aria-label="{escape(self._description(sweep))}" viewBox="0 0 {wide:g} {high:g}" '
                f'style="display:block;width:100%;height:auto"><image width="{wide:g}" height="{high:g}" '
                f'href="data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"/>'
                f'<svg x="{left:.2f}" y="{top:.2f}" width="{width:.2f}" height="{height:.2f}" '
                f'viewBox="0 0 {GRID * width:.2f} {GRID * height:.2f}" style="overflow:hidden">{paths}</svg></svg>'
                f'{_legend(sweep)}<div data-slot="" aria-live="polite" style="{room}text-align:center;margin-top:4px">'
                f"{next(texts)}</div></div>"
            )
        return f'<div class="tex2jax_ignore mathjax_ignore" style="{_CARD}{_ROW}gap:10px">{"".join(parts)}</div>'

    def whole(self, position: int, sliders: dict[str, Slider], caption: str) -> str:
        controls = "".join(
            f'<label style="{_ROW}gap:0 10px;align-items:center;margin:6px 0">'
            f'<span style="flex:0 1 13em">{escape(slider.label or name)}</span>'
            f'<input type="range" min="0" max="{len(slider.values) - 1}" value="{slider.index}" autocomplete="off" '
            f'style="flex:1 1 11em;max-width:22em;min-height:24px">'
            f'<output style="flex:0 0 5.5em">{escape(slider.texts[slider.index])}</output></label>'
            for name, slider in sliders.items()
        )
        if sliders:
            data = {"strings": self.strings, "frames": self.frames, "texts": [s.texts for s in sliders.values()]}
            safe = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
            script = files(__package__).joinpath("sliders.js").read_text(encoding="utf-8")
            controls += f'<script type="application/json">{safe}</script><script>{script}</script>'
        return (
            '<figure class="robustest-figure tex2jax_ignore mathjax_ignore" style="margin:0.5em 0;display:block">'
            f"{self.panels(position)}{controls}{self.caption(caption, 'figcaption')}</figure>"
        )

    @staticmethod
    def caption(text: str, tag: str) -> str:
        style = "font-size:0.9em;line-height:1.45;text-align:left;margin:6px 0 0"
        return f'<{tag} class="mathjax_ignore" style="{style}">{escape(text)}</{tag}>' if text else ""
