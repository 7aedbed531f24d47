"""Gather the labelled speech on which `onsets_speech` was trained. It needs Debian's festvox-ru and flite.

python -m experiments.phone_corpus labelled --data BENCHMARK_AUDIO
"""

import argparse
import random
import re
import subprocess
from itertools import pairwise
from pathlib import Path

import soundfile

_FESTVOX = Path("/usr/share/festival/voices/russian/msu_ru_nsh_clunits")
_PROSE = Path("/usr/share/common-licenses/GPL-3")  # only its words are used, in random order
_VOICES = ("awb", "rms", "kal16")  # not slt, who is the speaker that the test leaves out
_RECORDED, _SPOKEN = 300, 100  # utterances in all, and of each voice


def recorded(festvox: Path, benchmark: Path, folder: Path) -> None:
    """Forced alignments of one man. The utterances of the benchmark audio stay out."""
    kept_out = {file.stem.removeprefix("nsh_") for file in benchmark.rglob("*ru_*.flac")}
    if not kept_out:
        raise SystemExit(f"{benchmark}: not the benchmark audio, so its utterances cannot be kept out")
    files = [file for file in sorted((festvox / "wav").glob("*.wav")) if file.stem not in kept_out]
    folder.mkdir(parents=True, exist_ok=True)
    for file in files[:_RECORDED]:
        rows = (festvox / "lab" / f"{file.stem}.lab").read_text().split("#")[1].strip().splitlines()
        soundfile.write(folder / file.name, *soundfile.read(file))
        _write_labels(folder / file.name, [(row.split()[2], float(row.split()[0])) for row in rows])


def spoken(voice: str, folder: Path) -> None:
    """Synthetic speech with exact times. A higher pitch, played faster, stands in for smaller talkers."""
    chance, words = random.Random(voice), sorted(set(re.findall("[a-z]{2,}", _PROSE.read_text())))
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(_SPOKEN):
        file, height = folder / f"{number:03}.wav", chance.random()
        speed = 0.95 + 0.3 * height
        text = " ".join(chance.choices(words, [len(word) ** -2.0 for word in words], k=9))
        pitch, stretch = 95 * 2**height, speed * chance.uniform(0.85, 1.1)
        settings = ["--setf", f"int_f0_target_mean={pitch}", "--setf", f"duration_stretch={stretch}"]
        said = subprocess.check_output(
            ["flite", "-voice", voice, *settings, "-psdur", "-t", text, "-o", file], text=True
        )
        sound, rate = soundfile.read(file)
        faster = 100 * round(rate * speed / 100)
        soundfile.write(file, sound, faster)
        _write_labels(file, [(phone, float(end) * rate / faster) for phone, end in re.findall(r"(\S+):(\S+)", said)])


def _write_labels(audio: Path, ends: list[tuple[str, float]]) -> None:
    """The end of each phone but the last, and none between two pauses."""
    times = [end for (phone, end), (after, _) in pairwise(ends) if not phone == after == "pau"]
    audio.with_suffix(".txt").write_text("".join(f"{time:.4f}\n" for time in times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--data", type=Path, required=True, help="the benchmark audio; see docs/data.md")
    parser.add_argument("--festvox", type=Path, default=_FESTVOX)
    arguments = parser.parse_args()
    recorded(arguments.festvox, arguments.data, arguments.output / "nsh")
    for name in _VOICES:
        spoken(name, arguments.output / name)
