"""The scenes of `TwoMicrophones` and `Strangers`, from LibriSpeech test-clean as it is downloaded."""

from functools import cache
from pathlib import Path

import soundfile

from sepnet.data.corpora.layouts import Corpus
from sepnet.validation.errors import require
from testbed.two_microphones import TwoMicrophones

_SHORTEST, _LONGEST = 3.0, 8.0  # seconds in an utterance that is used


class LibriSpeech(TwoMicrophones):
    """`root` holds SPEAKERS.TXT and test-clean/."""

    def talkers(self, sex: str) -> Corpus:
        return _readers(self.root, sex)


@cache
def _readers(root: Path, sex: str) -> Corpus:
    listing = root / "SPEAKERS.TXT"
    require(listing.is_file() and (root / "test-clean").is_dir(), f"{root}: must hold SPEAKERS.TXT and test-clean/")
    rows = ([field.strip() for field in line.split("|")] for line in listing.read_text(encoding="utf-8").splitlines())
    corpus = {}
    for name in (row[0] for row in rows if row[1:3] == [sex, "test-clean"]):
        files = sorted((root / "test-clean" / name).glob("*/*.flac"))
        corpus[name] = [file for file in files if _SHORTEST <= soundfile.info(file).duration <= _LONGEST]
    return {name: files for name, files in corpus.items() if files}
