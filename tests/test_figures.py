"""The manual's tables are written by the experiments, and the README's figures are theirs."""

import re

import pytest

from testbed.manual import ROOT, published

TABLES, README = published(), (ROOT / "README.md").read_text()


def figure(command, column, *row):
    """The first number in that column of the first row that begins with those cells."""
    cells = next(own for own in TABLES[command] if list(own.values())[: len(row)] == list(row))
    return float(cells[column].split()[0])


def at_once(scene):
    return figure("learned_coherence talkers", "`coherence`", scene)


def in_rooms(column):
    rooms = "measured room", "simulated rooms"
    return sorted(figure("two_microphones separation", column, room, "2") for room in rooms)


CLAIMS = {
    "{:.1f} dB for a man and a woman at once": lambda: [at_once("a man and a woman")],
    "only {:.1f} dB on two voices of the same sex": lambda: [at_once("two of one sex")],
    "{:.1f} dB in loud noise": lambda: [figure("recordings noise", "`coherence`", "0")],
    "a median of {:.1f} dB in dialogues": lambda: [figure("recordings dialogue", "median", "all")],
    "right in only {:.0f}% of": lambda: [figure("recordings dialogue", "count right (%)", "all")],
    "{:.0f}% of a dialogue's one-talker time is in the right output with two talkers, and {:.0f}%": lambda: [
        figure("live dialogue", column, "192 ms")
        for column in ("two talkers, `streams=2`", "two to four, `streams=auto`")
    ],
    "| none | {:.1f} dB |": lambda: [figure("coherence fig6", "SI-SDRi", "`coherence_untrained`")],
    "{:.1f} dB ({:.1f} to {:.1f}) over four pairs": lambda: [
        figure("fhmm pairs", "`fhmm`", pair) for pair in ("mean of a man and a woman", "slt+nsh", "bdl+slt")
    ],
    "{:.1f} and {:.1f} dB on two known pairs": lambda: [
        figure("masknet hard_pair", "`masknet`", "nsh+slt"),
        figure("compare known_speakers", "SI-SDRi (dB)", "`masknet`"),
    ],
    "{:.1f} dB under a recorded siren, {:.1f} dB under a synthetic one": lambda: [
        figure("oscillator table1", "`oscillator`", siren) for siren in ("recorded siren", "siren")
    ],
    "two talkers: {:.0f} to {:.0f} dB in rooms": lambda: in_rooms("`binaural`"),
    "own masks give {:.0f} to {:.0f} dB there": lambda: in_rooms("its masks alone"),
    "F-measure {:.2f} on drums, and {:.2f} on the phones": lambda: [
        figure("onsets labelled", "F", "drums", "onsets"),
        figure("onsets phones", "learned", "slt, whom it has not heard"),
    ],
}


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_headline_figure_is_that_of_its_table(claim):
    assert claim.format(*CLAIMS[claim]()) in README


def test_the_readme_has_no_other_scores():
    rest = README.partition("## Choosing a method")[2]
    for claim, figures in CLAIMS.items():
        rest = rest.replace(claim.format(*figures()), "")
    assert not re.findall(r"\d+\.\d+|\d%", rest)


@pytest.mark.parametrize("command", TABLES)
def test_a_table_is_filled_by_a_part_that_exists(command):
    module, part = command.split()
    path = ROOT / "experiments" / module
    files = path.glob("*.py") if path.is_dir() else [path.with_suffix(".py")]
    assert TABLES[command] and any(f"\ndef {part}(bench" in file.read_text() for file in files)
