"""What `sepnet check` runs: every kernel and model, at real sizes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import voice
from sepnet.frontend import Gammatone
from sepnet.inference.chunks import separate
from sepnet.inference.live.stream import stream
from sepnet.inference.prefetch import AT_ONCE, prefetch
from sepnet.kernels.lattice import Lattice, forward_backward, viterbi
from sepnet.kernels.max_emission import pair_costs
from sepnet.models import FactorialHMM, OnsetSegmenter
from sepnet.models.coherence import Coincidence, NonlinearPCA
from sepnet.neurons import (
    CompetitiveNetwork,
    IntegrateAndFire,
    JeffressChain,
    OscillatorClique,
    OscillatorGrid,
    PulsedNeurons,
)
from sepnet.store.registry import create, model_names

# Seconds of sound for a model. The plain forms of some take a Python step for each sample, or thousands for a frame.
# The default's network works in another way on under 3.1 s, as in a live step.
_USUAL_SECONDS = 0.5
_SECONDS = {"binaural": 0.04, "fhmm": 0.15, "oscillator": 0.08, "oscillator_paper": 0.015}
_SECONDS |= {"coherence": 3.2, "coherence_paper": _USUAL_SECONDS, "oscillator_learned": 3.2}
EXACT = 120.0  # dB
# The least agreement in dB. Where spikes or choices follow from thresholds, rounding moves a few of them.
_SMOOTH, _SPIKING = 40.0, 15.0
_NETWORK = 25.0  # on recent GPUs, PyTorch's convolutions round their inputs to the 10 bits of TF32
_SMOOTH_MODELS = ("conv_tasnet", "masknet", "oracle")


class Case(NamedTuple):
    """`run(module, *inputs)` gives the tensors to compare."""

    name: str
    module: nn.Module
    inputs: tuple
    run: Callable[..., Any]
    least: float


def cases() -> Iterator[Case]:
    yield from _kernels()
    for name in model_names():
        yield from _model(name)
    yield from _whole_recordings()


def _gradients(run: Callable[..., Tensor], module: nn.Module, first: Tensor, *others: Any) -> list[Tensor]:
    """Of a weighted sum of the outputs, by the first input, and by all the parameters."""
    wanted = [first.requires_grad_(), *module.requires_grad_().parameters()]
    outputs = run(module, first, *others).flatten()
    loss = outputs @ (0.3 + torch.arange(len(outputs), device=outputs.device).cos())
    by_input, *parts = (part.flatten() for part in torch.autograd.grad(loss, wanted, materialize_grads=True))
    return [by_input, torch.cat(parts)] if parts else [by_input]


def _both_ways(name: str, module: nn.Module, inputs: tuple, run: Callable[..., Tensor], least: float) -> Iterator[Case]:
    yield Case(name, module, inputs, torch.no_grad()(run), least)
    yield Case(f"{name}, backward", module, inputs, partial(_gradients, run), least)


def _kernels() -> Iterator[Case]:
    nothing, rand = nn.Module(), partial(torch.rand, generator=torch.Generator().manual_seed(0))

    def spikes(layer: nn.Module, inputs: Tensor) -> Tensor:
        return layer(inputs)[0]

    def activity(layer: nn.Module, inputs: Tensor) -> Tensor:
        return layer(inputs, 30.0)[0].activity

    for neurons in 40, 96:
        layer = IntegrateAndFire(neurons, refractory=0.001, reach=4, lateral=0.002, learnable=True)
        yield from _both_ways(
            f"{neurons} integrate-and-fire neurons", layer, (400 * rand(2, neurons, 1000),), spikes, _SPIKING
        )
    pulsed = PulsedNeurons(rand(41, 72), 100.0, refractory=4e-5, learnable=True)
    yield from _both_ways("pulsed neurons", pulsed, (rand(2, 72, 500) / 2,), spikes, _SPIKING)
    for name, oscillators in (
        ("grid", OscillatorGrid(long_range=(29, 32), learnable=True)),
        ("clique", OscillatorClique(learnable=True)),
    ):
        yield from _both_ways(f"oscillator {name}", oscillators, (rand(1, *oscillators.shape),), activity, _SPIKING)

    for max_lag in 0.00083, 0.003:  # these take different kernels on a GPU
        chain = JeffressChain(max_lag=max_lag)
        yield Case(
            f"Jeffress chain of {len(chain.lags)}",
            chain,
            tuple(rand(2, 120, 2400) < 0.05),
            lambda chain, *pulses: chain(*pulses)[0],
            EXACT,
        )
    network = CompetitiveNetwork(120, 128, gate=20.0)
    network.start(rand(200, 120))
    yield Case(
        "competitive neurons",
        network,
        (4 * rand(1, 120, 8),),
        lambda own, pulses: own(pulses, learn=True)[1].weights,
        _SPIKING,
    )
    yield Case(
        "gammatone bank", Gammatone(channels=128), (rand(2, 16000) - 0.5,), lambda bank, sound: bank(sound), _SMOOTH
    )

    spectra = rand(1, 30, 513), rand(1, 1024, 513), rand(1, 1024, 513), *(1024 * rand(2, 1, 30, 64)).long()
    yield Case("maximum of two spectra", nothing, spectra, lambda _, *given: pair_costs(*given), _SMOOTH)
    lattice = tuple(4 * rand(1, frames, 64, 64).log() for frames in (30, 29, 29))
    yield Case("forward-backward", nothing, lattice, lambda _, *given: forward_backward(Lattice(*given)), _SMOOTH)
    yield Case("Viterbi", nothing, lattice, lambda _, *given: viterbi(Lattice(*given)), EXACT)
    responses = torch.complex(*(rand(2, 1, 9, 544, 10) - 0.5))
    yield Case(
        "auto-encoder",
        NonlinearPCA(),
        (responses, rand(1, 1, 2, 544) / 20),
        lambda fit, x, start: fit(Coincidence.of(x), start)[0],
        _SPIKING,
    )


def _model(name: str) -> Iterator[Case]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = create(name)
        if isinstance(model, FactorialHMM):  # it ships no weights, so its states are random
            for chain in model.chains:
                chain.start(torch.rand_like(chain.means), torch.ones_like(chain.variance))
                chain.powers.uniform_()
    rate, least = model.sample_rate, _NETWORK if name in _SMOOTH_MODELS else _SPIKING
    seconds = _SECONDS.get(name, _SECONDS.get(name.removesuffix("_paper"), _USUAL_SECONDS))
    parts = _two_voices(seconds, rate)
    mixture = parts.sum(0, keepdim=True)
    if isinstance(model, OnsetSegmenter):
        yield Case(f"model={name}", model, (mixture,), torch.no_grad()(_spike_counts), least)
    elif name == "oracle":
        yield Case(
            f"model={name}", model, (mixture, parts[None]), lambda own, x, y: own(x, references=y).sources, least
        )
    elif name == "oscillator_paper":  # the printed second layer hardly couples, so noise decides many of its masks
        yield Case(f"model={name}, first layer", model, (mixture,), torch.no_grad()(_first_layer), least)
    elif name.startswith(("fhmm", "binaural")) or name in ("oscillator", "coherence_paper"):
        yield Case(f"model={name}", model, (mixture,), torch.no_grad()(_sources), least)
    else:
        yield from _both_ways(f"model={name}", model, (mixture,), _sources, least)


def _two_voices(seconds: float, rate: int) -> Tensor:
    """(source, channel, time), from a moment at which both sound."""
    start, whole = round(_USUAL_SECONDS * rate), _USUAL_SECONDS + max(seconds, _USUAL_SECONDS)
    voices = [at_lag(voice(whole, hz, sample_rate=rate, seed=hz), lag, rate) for hz, lag in ((115, 0.5), (220, -0.5))]
    return torch.stack(voices)[..., start : start + round(seconds * rate)]


def _whole_recordings() -> Iterator[Case]:
    """What the commands do besides calling the model: voiceprints, several files at once, and live steps."""
    model = create("coherence")
    rate, sound = model.sample_rate, _two_voices(_SECONDS["coherence"], model.sample_rate).sum(0)

    def folder(model: Any, *recordings: Tensor) -> list[Tensor]:
        outcomes = prefetch(lambda recording: separate(model, recording.cpu(), rate), recordings, model.device)
        return [outcome() for outcome in outcomes]

    def live(model: Any, recording: Tensor) -> Tensor:
        return stream(model, rate).feed(recording.cpu())

    yield Case("a folder of recordings", model, tuple(sound[:, 1000 * n :] for n in range(AT_ONCE)), folder, _SPIKING)
    yield Case("live sound", model, (sound,), live, _SPIKING)


def _sources(model: Any, mixture: Tensor) -> Tensor:
    return model.estimate(mixture)


def _first_layer(model: Any, mixture: Tensor) -> Tensor:
    return model.segment(model.analyse(mixture[0, 0] / mixture.std()))


def _spike_counts(model: OnsetSegmenter, mixture: Tensor) -> Tensor:
    """Of both maps in every 25 ms."""
    return torch.cat(model.feed(mixture, last=True)[0]).sum(1).unfold(-1, 50, 50).sum(-1)
