"""A report.html that opens offline."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import soundfile
from matplotlib.figure import Figure

from sepnet.data.files import write_text
from sepnet.report.figures import Example, masks_figure, views_figure
from sepnet.report.tables import format_cell

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1200px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { margin-top: 2em; border-top: 1px solid #ddd; padding-top: 1em; overflow-wrap: anywhere }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1em 0 }
th, td { padding: 0.25em 0.9em; border-bottom: 1px solid #ddd; text-align: left }
img { max-width: 100% }
figure { display: inline-block; margin: 0.3em 1em 0.3em 0 }
"""


class Page:
    """Sections are added in order. All text is escaped."""

    def __init__(self, title: str) -> None:
        self.title, self.parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self.parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self.parts.append(f"<p>{escape(text)}</p>")

    def table(self, rows: Sequence[Mapping[str, Any]]) -> None:
        names = list(dict.fromkeys(name for row in rows for name in row))
        lines = ["".join(f"<th>{escape(name)}</th>" for name in names)]
        lines += ["".join(f"<td>{escape(format_cell(row.get(name)))}</td>" for name in names) for row in rows]
        self.parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def files(self, base: Path, sounds: Mapping[str, Path], picture: Path) -> None:
        """Players and a picture that point to files, which may be hours long; the page goes in `base`."""

        def link(path: Path) -> str:
            return quote(os.fsencode(os.path.relpath(path, base).replace(os.sep, "/")))

        self._media({name: link(path) for name, path in sounds.items()}, link(picture))

    def example(self, example: Example) -> None:
        """Players and a picture that are embedded."""
        links = {}
        for name, audio in example.sounds().items():
            sound = io.BytesIO()
            soundfile.write(sound, audio[:2].T.numpy(), example.sample_rate, "PCM_16", format="WAV")
            links[name] = _embedded("audio/wav", sound)
        self._media(links, _picture(masks_figure(example)))
        if example.views:
            self._media({}, _picture(views_figure(example.views)))

    def write(self, folder: Path) -> None:
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"<title>{escape(self.title)}</title>"
        body = "\n".join(self.parts)
        write_text(
            folder / "report.html", f'<!doctype html>\n<html lang="en">{head}<style>{_STYLE}</style>\n{body}\n</html>\n'
        )

    def _media(self, sounds: Mapping[str, str], picture: str) -> None:
        players = (
            f"<figure><figcaption>{escape(name)}</figcaption>"
            f'<audio controls preload="metadata" src="{link}"></audio></figure>'
            for name, link in sounds.items()
        )
        self.parts.append(
            f'<div>{"".join(players)}</div><img alt="spectrograms and masks" loading="lazy" src="{picture}">'
        )


def best_median_worst(scores: Sequence[float | None], lower_is_better: bool = False) -> dict[int, str]:
    """The places of those three cases, with their titles. Of few scores, fewer are distinct."""
    known = {index: score for index, score in enumerate(scores) if score is not None}
    ranked = sorted(known, key=known.__getitem__, reverse=not lower_is_better)
    cases = {ranked[len(ranked) // 2]: "Median", ranked[-1]: "Worst", ranked[0]: "Best"} if ranked else {}
    return {index: cases[index] for index in sorted(cases, key=ranked.index)}


def _picture(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=85)
    return _embedded("image/png", picture)


def _embedded(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
