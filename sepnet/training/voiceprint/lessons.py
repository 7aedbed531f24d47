"""New voices and what the teacher says of them. They are slow to make, so each is kept on disk and heard many times."""

import hashlib
import random
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.data.scenes.new_voices import NewVoices
from sepnet.store.checkpoint import write_plain
from sepnet.training.voiceprint.teacher import Teacher

PER_FILE = 1024  # voices
_AT_ONCE = 32
_KEY_DIGITS = 8

Analyse = Callable[[Tensor], Tensor]  # (sound, time) -> the power that the student hears, (sound, frame, band)


class Lessons(NamedTuple):
    """What the student hears of some voices, and what it should say of them.

    Attributes:
        power: of every `STRIDE`th frame of two excerpts, (voice, 2, frame, band).
        embeddings: the mean of the teacher's for the two, (voice, size).
    """

    power: Tensor
    embeddings: Tensor


def teach(voices: NewVoices, count: int, samples: int, analyse: Analyse, teacher: Teacher, seed: str) -> Lessons:
    chance, parts = random.Random(seed), []
    for first in range(0, count, _AT_ONCE):
        sounds = voices.draw(min(_AT_ONCE, count - first), samples, chance).flatten(0, 1)
        power, embeddings = (hear(sounds).unflatten(0, (-1, 2)) for hear in (analyse, teacher))
        parts.append((power.bfloat16(), embeddings.mean(1).cpu()))
    return Lessons(*map(torch.cat, zip(*parts, strict=True)))


def recipe_key(voices: NewVoices, samples: int, seed: int, teacher_file: Path) -> str:
    """It changes with whatever would give other lessons."""
    audio = [(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in voices.files]
    recipe = hashlib.sha256(repr((audio, voices.weights, voices.speed, samples, seed)).encode())
    recipe.update(teacher_file.read_bytes())
    return recipe.hexdigest()[:_KEY_DIGITS]


def remove_outdated(folder: Path) -> None:
    """The folders beside it whose names differ only in the `recipe_key` that they end with."""
    for outdated in set(folder.parent.glob(folder.name[:-_KEY_DIGITS] + "[0-9a-f]" * _KEY_DIGITS)) - {folder}:
        shutil.rmtree(outdated)


def lesson_files(folder: Path, count: int) -> dict[Path, range]:
    """For so many voices, each file and the numbers of those that it holds."""
    parts = [range(first, min(first + PER_FILE, count)) for first in range(0, count, PER_FILE)]
    return {folder / f"{part.start}_{part.stop}.pt": part for part in parts}


def write_lessons(file: Path, lessons: Lessons) -> None:
    write_plain(file, lessons._asdict())


class StoredLessons:
    """The lessons of some files, which stay on disk."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = files
        self.parts = [Lessons(**torch.load(file, mmap=True, weights_only=True)) for file in files]

    def __reduce__(self) -> tuple:
        """A loader's worker maps the files itself."""
        return StoredLessons, (self.files,)

    def draw(self, count: int, chance: random.Random) -> Lessons:
        parts = chance.choices(self.parts, [len(part.power) for part in self.parts], k=count)
        numbers = [chance.randrange(len(part.power)) for part in parts]
        chosen = [[values[number] for values in part] for part, number in zip(parts, numbers, strict=True)]
        return Lessons(*(torch.stack(values).float() for values in zip(*chosen, strict=True)))
