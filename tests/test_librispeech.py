import pytest

from sepnet import SepnetError
from sepnet.data.audio import write_audio
from sepnet.data.scenes.synthetic import voice
from testbed.librispeech import LibriSpeech

LISTING = """; Some comment | with a bar
;ID  |SEX| SUBSET           |MINUTES| NAME
14   | F | train-clean-360  | 25.03 | First Reader
60   | M | train-clean-100  | 20.18 | |CBW|Second
61   | M | test-clean       | 8.08  | Third Reader
121  | F | test-clean       | 8.01  | Fourth Reader
"""


def test_the_headline_scenes_come_from_the_download_as_it_is(tmp_path):
    with pytest.raises(SepnetError, match=r"SPEAKERS\.TXT"):
        LibriSpeech(tmp_path).unknown_pair()
    (tmp_path / "SPEAKERS.TXT").write_text(LISTING)
    for reader, pitch in ("61", 110), ("121", 220):
        for number, seconds in enumerate((3.5, 1.0)):
            file = tmp_path / "test-clean" / reader / "7" / f"{reader}-7-{number:04}.flac"
            write_audio(file, voice(seconds, pitch)[None], 16000)
    (mixture,) = LibriSpeech(tmp_path, limit=1).unknown_pair()
    assert list(mixture.labels) == ["61", "121"] and mixture.references.shape == (2, 1, 56000)
