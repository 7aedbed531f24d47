"""The headline figures, on LibriSpeech test-clean as it is downloaded. Nothing is trained. SI-SDRi in dB.

python -m experiments.librispeech --data LibriSpeech
"""

from collections.abc import Iterator
from functools import partial

import torch

import sepnet
from experiments.baselines import DENOISERS
from experiments.harness import main
from experiments.two_microphones import PEERS, at_best_window, peer
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.mixing import set_levels
from testbed.bench import Bench, Row, gain, measure_outputs
from testbed.librispeech import LibriSpeech
from testbed.strangers import RATE


def _scenes(bench: Bench) -> LibriSpeech:
    return LibriSpeech(bench.data, limit=bench.limit)


def talkers(bench: Bench) -> Iterator[Row]:
    scenes = _scenes(bench)
    crowds = {"a man and a woman": scenes.unknown_pair(), "two of one sex": scenes.same_sex(), "three": scenes.crowd(3)}
    for scene, mixtures in crowds.items():
        streams = mixtures[0].targets
        models = {name: sepnet.create(name, streams=streams) for name in ("coherence", "coherence_untrained")}
        models["oracle"] = sepnet.create("oracle")
        yield {"scene": scene, **{name: gain(model, mixtures) for name, model in models.items()}}


def noise(bench: Bench) -> Iterator[Row]:
    """White noise at 0 dB, since LibriSpeech holds no noises."""
    generator, mixtures = torch.Generator().manual_seed(0), []
    for alone in _scenes(bench).crowd(1, 24):
        parts = torch.cat([alone.references, torch.randn(alone.references.shape, generator=generator)])
        mixtures.append(Mixture(set_levels(parts), RATE, ["speech", "noise"], 1))
    for name in ("coherence", "oscillator", "oracle"):
        yield {"system": name, "si_sdri": gain(sepnet.create(name), mixtures)}
    for name, denoiser in DENOISERS.items():
        yield {"system": name, **measure_outputs(map(denoiser, mixtures), mixtures)}


def rooms(bench: Bench) -> Iterator[Row]:
    """Two talkers at two microphones, in simulated rooms."""
    mixtures = _scenes(bench).in_simulated_rooms(2)
    yield {"system": "binaural", "si_sdri": gain(sepnet.create("binaural"), mixtures)}
    for name in PEERS[2]:
        yield {"system": name, "si_sdri": at_best_window(partial(peer, name), mixtures)[0]}


if __name__ == "__main__":
    main(__doc__, (talkers, noise, rooms), "librispeech")
