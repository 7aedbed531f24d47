"""Figures on axes in Hz and seconds. No pyplot, so no global state and no display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from sepnet.data.files import atomic
from sepnet.frontend import STFT
from sepnet.inference.segmenting import Segmented
from sepnet.models import Separation, Separator, View

_RANGE = 70.0  # dB shown in a spectrogram
_HIGHEST = 8000.0  # Hz
_WIDEST = 1500  # columns; more than a panel has pixels
_PANEL = (4.6, 2.3)  # inches


@dataclass
class Example:
    """One separation, to see and hear. Signals are (channel, time); the dicts are by source name."""

    mixture: Tensor
    sample_rate: int
    sources: dict[str, Tensor]
    masks: dict[str, View]
    ideal_masks: dict[str, View] = field(default_factory=dict)
    references: dict[str, Tensor] = field(default_factory=dict)
    views: dict[str, View] = field(default_factory=dict)

    def sounds(self) -> dict[str, Tensor]:
        """Every signal by its title, at one gain that does not clip."""
        sounds = {
            "mixture": self.mixture,
            **{f"estimate {name}": audio for name, audio in self.sources.items()},
            **{f"reference {name}": audio for name, audio in self.references.items()},
        }
        peak = max(float(audio.abs().max()) for audio in sounds.values()) or 1.0
        return {name: 0.9 * audio.cpu().float() / peak for name, audio in sounds.items()}


def mask_views(model: Separator, result: Separation, names: list[str]) -> dict[str, View]:
    masks, frontend = result.masks[0].detach().cpu(), model.frontend
    axes = frontend.frequencies.detach().cpu(), frontend.frame_times(masks.shape[-1])
    return {name: View(mask, *axes) for name, mask in zip(names, masks, strict=False)}


def source_names(labels: list[str], count: int) -> list[str]:
    return [f"{n + 1}: {labels[n]}" if n < len(labels) and labels[n] else f"source {n + 1}" for n in range(count)]


def spectrogram(audio: Tensor, sample_rate: int, peak_of: Tensor | None = None) -> View:
    """(channel, time) on a dB scale from 0 to 1, where 1 is the peak of `peak_of` or of the audio."""
    stft = STFT(sample_rate, 0.032, 0.008)
    shown = stft.frequencies <= _HIGHEST
    peak_of = audio if peak_of is None else peak_of
    peak = peak_of.abs().max().double() + 1e-300
    own, other = (stft.magnitude((a[:2].double() / peak).float().cpu()).mean(0)[shown] for a in (audio, peak_of))
    level = 1 + 20 * torch.log10(own / other.max().clamp(min=1e-30) + 1e-9) / _RANGE
    return View(level.clamp(0, 1), stft.frequencies[shown], stft.frame_times(own.shape[-1]))


def draw(axes: Axes, title: str, view: View, colours: str = "magma", top: float | None = None) -> None:
    stride = -(-len(view.x) // _WIDEST)
    values, y, x = (t.detach().cpu().float().numpy() for t in (view.values[:, ::stride], view.y, view.x[::stride]))
    if view.as_lines:
        offsets = 1.2 * np.ptp(values) * np.arange(len(y))
        axes.plot(x, values.T + offsets, linewidth=1)
        axes.set_yticks(offsets, [f"{position:.0f}" for position in y])
    else:
        axes.pcolorfast(_edges(x), _edges(y), values, cmap=colours, vmin=None if top is None else 0, vmax=top)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_xlabel(view.x_label, fontsize=8)
    axes.set_ylabel(view.y_label, fontsize=8)
    axes.tick_params(labelsize=7)


def grid(rows: int, columns: int, stretch: float = 1.0) -> tuple[Figure, np.ndarray]:
    """An empty figure of equal panels, with fixed margins: a layout engine would double the drawing time."""
    width, height = stretch * _PANEL[0] * columns, _PANEL[1] * rows
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.65 / width, "right": 1 - 0.1 / width, "bottom": 0.45 / height, "top": 1 - 0.3 / height}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw={**margins, "wspace": 0.2, "hspace": 0.5})


def views_figure(views: Mapping[str, View], columns: int = 2) -> Figure:
    columns = min(columns, len(views))
    figure, panels = grid(-(-len(views) // columns), columns)
    for axes, (title, view) in zip(panels.flat, views.items(), strict=False):
        draw(axes, title, view)
    for axes in panels.flat[len(views) :]:
        axes.remove()
    return figure


def masks_figure(example: Example) -> Figure:
    """The mixture, and under it a row for each source: its spectrogram, its mask and the oracle's."""
    rate, mixture = example.sample_rate, example.mixture
    columns = bool(example.sources) + 1 + bool(example.ideal_masks)
    figure, panels = grid(1 + len(example.masks), columns)
    whole = spectrogram(mixture, rate)
    draw(panels[0, 0], "mixture", whole, top=1)
    for row, (name, mask) in zip(panels[1:], example.masks.items(), strict=True):
        if example.sources:
            draw(row[0], name, spectrogram(example.sources[name], rate, mixture), top=1)
        draw(row[int(bool(example.sources))], f"mask of {name}", mask, "viridis", top=1)
        if name in example.ideal_masks:
            draw(row[-1], f"oracle mask of {name}", example.ideal_masks[name], "viridis", top=1)
    for axes in panels.flat:
        if axes.images:
            axes.set_ylim(0, float(whole.y[-1]))
        else:
            axes.remove()
    return figure


def onsets_figure(views: Mapping[str, View], boundaries: Sequence[float]) -> Figure:
    """The views one above the other, with a line at each boundary."""
    figure, panels = grid(len(views), 1, stretch=2.5)
    for axes, (title, view) in zip(panels.flat, views.items(), strict=True):
        draw(axes, title, view, "Greys" if "map" in title else "magma", top=1)
        shown = [time for time in boundaries if time <= view.x[-1]]
        axes.vlines(shown, 0, 1, transform=axes.get_xaxis_transform(), color="deepskyblue", linewidth=0.7)
        axes.set_xlim(0, max(0.01, float(next(iter(views.values())).x[-1])))
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, dpi=100, pil_kwargs={"compress_level": 3})


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.005, 0.005])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def segments_figure(result: Segmented) -> Figure:
    """The start of a recording, its spike maps and its boundaries."""
    return onsets_figure({"spectrogram": spectrogram(result.opening, result.sample_rate), **result.views}, result.times)
