"""The pretrained speaker encoder that teaches the voiceprint. Only training needs it.

It is the LSTM of Wan et al., "Generalized End-to-End Loss for Speaker Verification" (GE2E), with the weights that
Resemble AI publishes in Resemblyzer.
"""

from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn
from torchaudio.transforms import MelSpectrogram

from sepnet.validation.errors import SepnetError, require

SIZE = 256
_MELS, _LAYERS = 40, 3
_LEVEL = 0.05  # root mean square; it hears the power with no logarithm, so the level matters
_WEIGHTS = "pretrained.pt"


class Teacher(nn.Module):
    """(batch, time) at 16 kHz and unit power, about 2 s long -> embeddings of unit length, (batch, SIZE)."""

    def __init__(self, file: Path) -> None:
        super().__init__()
        self.lstm, self.linear = nn.LSTM(_MELS, SIZE, _LAYERS, batch_first=True), nn.Linear(SIZE, SIZE)
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)["model_state"]
            self.load_state_dict({name: stored[name] for name in self.state_dict()})
        except Exception as error:  # a foreign file fails in many ways
            raise SepnetError(f"{file} does not hold the weights of Resemblyzer's encoder") from error
        self.mels = MelSpectrogram(n_fft=400, hop_length=160, n_mels=_MELS, norm="slaney", mel_scale="slaney")

    @torch.no_grad()
    def forward(self, sounds: Tensor) -> Tensor:
        states, _ = self.lstm(self.mels(_LEVEL * sounds.to(self.linear.weight)).mT)
        return nn.functional.normalize(self.linear(states[:, -1]).relu())


def find_weights(place: str | None) -> Path:
    """`place` is the file or its folder; without one, they come from the installed package."""
    if place is None:
        package = find_spec("resemblyzer")
        if not package or not package.origin:
            remedy = f"run `pip install --no-deps resemblyzer`, or set training.teacher to its {_WEIGHTS}"
            raise SepnetError(f"the voiceprint's teacher is missing; {remedy}")
        return Path(package.origin).with_name(_WEIGHTS)
    file = Path(place) / _WEIGHTS if Path(place).is_dir() else Path(place)
    require(file.is_file(), f"training.teacher: {file} does not exist")
    return file
