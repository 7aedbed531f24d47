"""The fused neuron layers against their plain forms and snnTorch, and against the machine."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from experiments.benchmarks.timing import device, ratio, seconds
from sepnet.kernels import use_backend
from sepnet.kernels.max_emission import pair_costs
from sepnet.models.coherence import Coincidence, NonlinearPCA
from sepnet.neurons import (
    CompetitiveNetwork,
    IntegrateAndFire,
    JeffressChain,
    OscillatorClique,
    OscillatorGrid,
    PulsedNeurons,
)
from testbed.bench import Bench, Row


def _against_plain(task: str, work: Callable[[], object]) -> Row:
    with use_backend("plain"):
        theirs = seconds(work, 1, warm_up=False)
    return ratio(task, seconds(work), "plain form", theirs)


def layers(bench: Bench) -> Iterator[Row]:
    from snntorch import RLeaky

    grid, inputs = OscillatorGrid().to(device()), torch.rand(4, 256, 50, device=device())
    yield _against_plain("256 x 50 oscillators, 4 frames, 1,000 steps", lambda: grid(inputs, 100.0))
    chain, pulses = JeffressChain().to(device()), torch.rand(2, 72, 9600, device=device()) < 0.05
    yield _against_plain("72 Jeffress chains, 0.2 s", lambda: chain(*pulses))
    network, rates = CompetitiveNetwork().to(device()), 4 * torch.rand(3, 72, 25, device=device())
    yield _against_plain("CONP, 3 lags, 0.2 s", lambda: network(rates, learn=True))

    layer = IntegrateAndFire(28, reach=10, lateral=0.05).to(device())
    current = 220 * torch.rand(1, 28, 20000, device=device())
    peer = RLeaky(0.95, linear_features=28, reset_mechanism="zero").to(device())
    peer.recurrent.weight.data, peer.recurrent.bias.data = (0.05 * layer.neighbours, torch.zeros(28, device=device()))

    def stepped() -> object:  # it has no refractory period, which only saves it work
        spikes = potential = torch.zeros(1, 28, device=device())
        for step in (0.0005 * current).unbind(2):
            spikes, potential = peer(step, spikes, potential)
        return spikes

    yield ratio(
        "28 integrate-and-fire neurons, 10 s",
        seconds(lambda: layer(current), 10),
        "snnTorch",
        seconds(stepped, 1, False),
    )


def _training_step(run: Callable[[Tensor], Tensor], inputs: Tensor) -> Callable[[], None]:
    def step() -> None:
        with torch.enable_grad():
            run(inputs.detach().requires_grad_()).mean().backward()

    return step


def gradients(bench: Bench) -> Iterator[Row]:
    """Forward and backward together, with gradients for inputs, weights and constants, over inference."""
    cases: dict[str, tuple[Any, Tensor]] = {
        "40 integrate-and-fire neurons, 8 x 2 s": (
            IntegrateAndFire(40, reach=10, lateral=0.004, learnable=True),
            220 * torch.rand(8, 40, 4000),
        ),
        "32 pulsed neurons, 8 x 0.1 s": (
            PulsedNeurons(torch.rand(32, 72), 30.0, learnable=True, learnable_decay=True),
            (torch.rand(8, 72, 4800) < 0.05).float(),
        ),
        "256 x 50 oscillators, 4 frames, 1,000 steps": (OscillatorGrid(learnable=True), torch.rand(4, 256, 50)),
        "256 fully linked oscillators, 32 frames, 2,300 steps": (OscillatorClique(learnable=True), torch.rand(32, 256)),
    }
    for task, (layer, inputs) in cases.items():
        run, inputs = partial(_outputs, layer.to(device())), inputs.to(device())
        inference, training = seconds(partial(run, inputs), 7), seconds(_training_step(run, inputs), 7)
        times = {"inference (ms)": 1e3 * inference, "training (ms)": 1e3 * training}
        yield {"layer": task, **times, "ratio": training / inference}


def _outputs(layer: Any, inputs: Tensor) -> Tensor:
    if isinstance(layer, OscillatorGrid | OscillatorClique):
        return layer(inputs, 100.0 if isinstance(layer, OscillatorGrid) else 230.0)[0].activity
    return layer(inputs)[0]


def training(bench: Bench) -> Iterator[Row]:
    """A training step of 40 neurons over 8 x 4,000 steps. The peers have no lateral links and no refractory period."""
    from snntorch import Leaky
    from spikingjelly.activation_based.neuron import LIFNode

    layer = IntegrateAndFire(40, reach=10, lateral=0.004, learnable=True).to(device())
    leaky = Leaky(0.95, reset_mechanism="zero", learn_beta=True).to(device())
    node = LIFNode(20.0, decay_input=False, detach_reset=True, step_mode="m").to(device())
    current = 220 * torch.rand(8, 40, 4000, device=device())

    def snntorch(current: Tensor) -> Tensor:
        potential, train = torch.zeros_like(current[..., 0]), []
        for step in (0.0005 * current).unbind(2):
            spikes, potential = leaky(step, potential)
            train.append(spikes)
        return torch.stack(train)

    def spikingjelly(current: Tensor) -> Tensor:
        node.reset()
        return node((0.0005 * current).permute(2, 0, 1).contiguous())

    ours = seconds(_training_step(partial(_outputs, layer), current), 7)
    for name, peer in ("snnTorch", snntorch), ("SpikingJelly", spikingjelly):
        yield ratio(
            "a training step of 40 such neurons, 8 x 2 s", ours, name, seconds(_training_step(peer, current), 2)
        )


def limits(bench: Bench) -> Iterator[Row]:
    """Each hot loop's arithmetic or traffic, as a share of what a matrix product or a copy reaches."""
    square, block = torch.rand(1536, 1536, device=device()), torch.rand(1 << 25, device=device())
    copy = torch.empty_like(block)
    peaks = {
        "GFLOP/s": 2 * 1536**3 / seconds(lambda: square @ square),
        "GB/s": 2 * block.nbytes / seconds(lambda: copy.copy_(block)),
    }
    observed, means = torch.rand(1, 200, 513, device=device()), torch.rand(1, 64, 513, device=device())
    states = torch.arange(64, device=device()).expand(1, 200, -1)
    grid, inputs = OscillatorGrid().to(device()), torch.rand(4, 256, 50, device=device())
    layer, current = IntegrateAndFire().to(device()), 220 * torch.rand(2, 28, 100_000, device=device())
    chain, pulses = JeffressChain().to(device()), torch.rand(2, 72, 48000, device=device()) < 0.05
    network, rates = CompetitiveNetwork(120, 128).to(device()), 4 * torch.rand(4, 120, 125, device=device())
    coincidence = Coincidence.of(torch.randn(2, 9, 544, 200, dtype=torch.complex64, device=device()))
    autoencoder, start = NonlinearPCA(2, 0.4, 0.3), torch.rand(2, 1, 2, 544, device=device())
    loops: dict[str, tuple[Callable[[], object], float, str]] = {
        "max emission": (
            lambda: pair_costs(observed, means, means, states, states),
            200 * 64 * 64 * 513 * 3.75,
            "GFLOP/s",
        ),
        "auto-encoder": (lambda: autoencoder(coincidence, start), coincidence.rows.numel() * 3 * 50, "GFLOP/s"),
        "oscillators": (lambda: grid(inputs, 100.0), inputs.numel() * 1000 * 26, "GFLOP/s"),
        "integrate-and-fire": (lambda: layer(current), 4 * current.nbytes, "GB/s"),
        "Jeffress chain": (lambda: chain(*pulses), pulses.nbytes + 72 * 125 * 41 * 4, "GB/s"),
        "CONP": (lambda: network(rates), 4 * 48000 * 128 * 5, "GFLOP/s"),
    }
    for name, (work, amount, unit) in loops.items():
        rate = amount / seconds(work)
        yield {
            "loop": name,
            "unit": unit,
            "rate": f"{rate / 1e9:.1f}",
            "limit": round(peaks[unit] / 1e9),
            "share (%)": round(100 * rate / peaks[unit]),
        }
