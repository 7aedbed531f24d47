"""Who spoke when, in the forms that scoring tools, Audacity and Praat read."""

import re
from collections.abc import Sequence
from pathlib import Path

from sepnet.data.files import write_text
from sepnet.data.labels.boundaries import write_audacity
from sepnet.data.labels.textgrid import Interval, write_tiers

TURN_FILES = ("turns.rttm", "turns.txt", "turns.TextGrid")


def write_turns(folder: Path, recording: str, turns: Sequence[Interval], duration: float) -> None:
    """Each turn is a start, an end and a talker's name. One talker's turns must not overlap."""
    rttm, audacity, textgrid = (folder / name for name in TURN_FILES)
    write_rttm(rttm, recording, turns)
    write_audacity(audacity, turns)
    talkers = sorted({talker for _, _, talker in turns})
    tiers = {talker: [turn for turn in turns if turn[2] == talker] for talker in talkers}
    write_tiers(textgrid, tiers or {"turns": []}, duration)


def write_rttm(path: Path, recording: str, turns: Sequence[Interval]) -> None:
    """NIST's format, whose fields are parted by spaces."""
    name = re.sub(r"[\s\ud800-\udfff]", "_", recording)
    lines = (f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {who} <NA> <NA>\n" for start, end, who in turns)
    write_text(path, "".join(lines))
