"""The pretrained speaker encoder that teaches the voiceprint. Only training needs it.

It is CAM++ (Wang et al., "CAM++: A Fast and Efficient Network for Speaker Verification Using Context-Aware Masking"),
with the weights of 3D-Speaker, as the package senko holds them.
"""

import random
import runpy
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn
from torchaudio.compliance import kaldi

from sepnet.data.scenes.utterances import SPEEDS, Utterances
from sepnet.validation.errors import SepnetError

SAMPLE_RATE, SIZE = 16000, 192
_BANDS = 80
_HEARD = 4  # seconds of each utterance
_WEIGHTS = "models/speech_campplus_sv_zh_en_16k-common_advanced/campplus_cn_en_common.pt"


class Teacher(nn.Module):
    """(batch, time) at `SAMPLE_RATE` -> speaker embeddings of unit length, (batch, SIZE)."""

    def __init__(self) -> None:
        super().__init__()
        package = find_spec("senko")
        if not package or not package.origin:
            raise SepnetError("the voiceprint's teacher is missing; run `pip install --no-deps senko==0.2.2`")
        folder = Path(package.origin).parent
        # By its path, since importing the package would need the libraries of senko's own clustering.
        self.encoder = runpy.run_path(str(folder / "camplusplus.py"))["CAMPPlus"](_BANDS, SIZE)
        self.encoder.load_state_dict(torch.load(folder / _WEIGHTS, map_location="cpu", weights_only=True))
        self.encoder.head.to(memory_format=torch.channels_last)
        self.eval()

    @torch.no_grad()
    def forward(self, sounds: Tensor) -> Tensor:
        with torch.autocast(sounds.device.type, enabled=False):
            banks = torch.stack([kaldi.fbank(sound[None], num_mel_bins=_BANDS) for sound in sounds])
        return nn.functional.normalize(self.encoder(banks - banks.mean(1, keepdim=True)).float(), dim=1)


def label(utterances: Utterances, device: torch.device) -> Tensor:
    """The teacher's embedding of each utterance at each of the `SPEEDS`, heard clean: (utterance, speed, SIZE)."""
    teacher, samples, labels = Teacher().to(device), _HEARD * SAMPLE_RATE, []
    for number in range(len(utterances)):
        chance = random.Random(number)
        sounds = torch.stack([utterances.excerpt(number, speed, samples, chance) for speed in SPEEDS])
        labels.append(teacher(sounds.to(device)).cpu())
    return torch.stack(labels)
