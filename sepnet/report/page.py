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
from sepnet.report import timeline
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
        self.script = ""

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
        self._media({name: _link(path, base) for name, path in sounds.items()}, _link(picture, base))

    def timeline(
        self,
        base: Path,
        sounds: Mapping[str, Path],
        lanes: Mapping[str, str],
        turns: Sequence[Mapping[str, Any]],
        duration: float,
        levels: Path,
    ) -> None:
        """A time line with its players, which point to files as those of `files` do. See `timeline.timeline`."""
        players = _players({name: _link(path, base) for name, path in sounds.items()})
        self.parts.append(
            f"<section>{timeline.timeline(lanes, turns, duration, _link(levels, base))}{players}</section>"
        )
        self.script = f"<script>{timeline.SCRIPT}</script>"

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
        head += f"<style>{_STYLE}{timeline.STYLE if self.script else ''}</style>"
        body = "\n".join([*self.parts, self.script])
        write_text(folder / "report.html", f'<!doctype html>\n<html lang="en">{head}\n{body}\n</html>\n')

    def _media(self, sounds: Mapping[str, str], picture: str) -> None:
        self.parts.append(f'{_players(sounds)}<img alt="spectrograms and masks" loading="lazy" src="{picture}">')


def _players(sounds: Mapping[str, str]) -> str:
    players = (
        f"<figure><figcaption>{escape(name)}</figcaption>"
        f'<audio controls preload="metadata" data-name="{escape(name)}" src="{link}"></audio></figure>'
        for name, link in sounds.items()
    )
    return f"<div>{''.join(players)}</div>"


def _link(path: Path, base: Path) -> str:
    return quote(os.fsencode(os.path.relpath(path, base).replace(os.sep, "/")))


def best_median_worst(scores: Sequence[float | None], lower_is_better: bool = False) -> dict[int, str]:
    """The indices of those three cases, with their titles. Of few scores, fewer are distinct."""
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
