"""A whole recording as a lane for each source, on which a click plays that source from there."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from sepnet.data.files import write_text

_RANGE = 50.0  # dB that a lane shows
_TICKS = 8  # on the time axis, at most
_TICK_SECONDS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400)

STYLE = """
.timeline { display: grid; grid-template-columns: max-content 1fr; column-gap: 0.8em; margin: 1em 0 }
.names div, .lane { height: 48px; line-height: 48px }
.lanes, .lane, .axis { position: relative }
.lanes { background-size: 100% 100%; cursor: pointer }
.lane { box-shadow: inset 0 -1px #ddd }
.lane button { position: absolute; top: 2px; bottom: 2px; min-width: 2px; padding: 0; cursor: pointer;
  border: 0; border-left: 1px solid #c60; background: #f803 }
.lane button:hover, .lane button:focus { background: #f807 }
.playhead { position: absolute; top: 0; bottom: 0; border-left: 2px solid #222; pointer-events: none }
.axis { grid-column: 2; height: 1.5em; font-size: 12px }
.axis span { position: absolute; border-left: 1px solid #888; padding-left: 2px }
"""

SCRIPT = """
for (const section of document.querySelectorAll("section")) {
  const players = [...section.querySelectorAll("audio")];
  const lanes = section.querySelector(".lanes"), duration = Number(lanes.dataset.duration);
  const playhead = section.querySelector(".playhead");
  for (const player of players) {
    player.ontimeupdate = () => playhead.style.left = `${100 * player.currentTime / duration}%`;
  }
  lanes.onclick = ({ target, clientX }) => {
    const { left, width } = lanes.getBoundingClientRect();
    const time = Number(target.dataset.start ?? duration * (clientX - left) / width);
    for (const player of document.querySelectorAll("audio")) player.pause();
    for (const player of players) player.currentTime = time;
    players.find(player => player.dataset.name === target.closest(".lane").dataset.name).play();
  };
}
"""


def write_levels(path: Path, power: np.ndarray) -> None:
    """The sources' power, (source, column), as the picture behind the lanes."""
    heights = (1 + 10 * np.log10(power / (power.max() + 1e-300) + 1e-30) / _RANGE).clip(0, 1)
    bars = "".join(
        f"M{column + 0.5} {lane + 0.5 - 0.45 * height:.3f}v{0.9 * height:.3f}"
        for (lane, column), height in np.ndenumerate(heights)
        if height > 0
    )
    frame = f'viewBox="0 0 {power.shape[1]} {len(power)}" preserveAspectRatio="none"'
    write_text(path, f'<svg xmlns="http://www.w3.org/2000/svg" {frame}><path stroke="#579" d="{bars}"/></svg>\n')


def timeline(names: Mapping[str, str], turns: Sequence[Mapping[str, Any]], duration: float, levels: str) -> str:
    """The HTML. `names` has the title of each file's lane, and `levels` links to the picture of `write_levels`."""

    def share(seconds: float) -> str:
        return f"{100 * seconds / duration:.3f}%"

    def button(turn: Mapping[str, Any]) -> str:
        title = escape(f"{turn['talker']}, {clock(turn['start'])} to {clock(turn['end'])}")
        position = f"left: {share(turn['start'])}; width: {share(turn['end'] - turn['start'])}"
        return f'<button title="{title}" data-start="{turn["start"]}" style="{position}"></button>'

    def lane(file: str) -> str:
        buttons = "".join(button(turn) for turn in turns if turn["file"] == file)
        return f'<div class="lane" data-name="{escape(file)}">{buttons}</div>'

    tick = next((seconds for seconds in _TICK_SECONDS if duration / seconds <= _TICKS), duration)
    times = np.arange(0, 0.95 * duration, tick).tolist()
    axis = "".join(f'<span style="left: {share(time)}">{clock(time)}</span>' for time in times)
    titles = "".join(f"<div>{escape(title)}</div>" for title in names.values())
    return (
        f'<div class="timeline"><div class="names">{titles}</div>'
        f'<div class="lanes" data-duration="{duration}" style="background-image: url({levels})">'
        f'{"".join(map(lane, names))}<div class="playhead"></div></div><div class="axis">{axis}</div></div>'
    )


def clock(seconds: float) -> str:
    """As 1:02:03, 2:03 or 0:03.5."""
    minutes, rest = divmod(round(seconds, 1), 60)
    hours, minutes = divmod(int(minutes), 60)
    return (f"{hours}:{minutes:02}" if hours else str(minutes)) + f":{rest:04.1f}".removesuffix(".0")
