"""Run by test_triton.py: under the interpreter, or to compile; Triton decides which when it is imported."""

import sys

import torch

from sepnet.kernels import use_backend
from sepnet.kernels.max_emission import pair_costs
from sepnet.neurons import (
    CompetitiveNetwork,
    IntegrateAndFire,
    JeffressChain,
    OscillatorClique,
    OscillatorGrid,
    PulsedNeurons,
)


def cases(device):
    torch.manual_seed(0)

    def rand(*shape):
        return torch.rand(*shape).to(device)

    states = torch.randint(9, (2, 2, 35)).to(device), torch.randint(7, (2, 2, 5)).to(device)
    spectra = rand(2, 2, 19), rand(2, 9, 19), rand(2, 7, 19)
    yield lambda: pair_costs(*spectra, *states)
    for layer in OscillatorGrid(5, 3, long_range=(1, 2)).to(device), OscillatorClique(19, 1.0).to(device):
        inputs = 2 * rand(2, *layer.shape)
        yield lambda: layer(inputs, 4.0, layer.resting(2, 0.5, 1.0)._replace(clock=5))  # noqa: B023
    for delete in True, False:
        chain, pulses = (JeffressChain(max_lag=0.0001, hop=0.0003, delete=delete).to(device), rand(2, 2, 37) < 0.5)
        yield lambda: chain(*pulses, chain(*pulses)[1])  # noqa: B023
    network, rates = (CompetitiveNetwork(6, 3, hop=0.0005, gate=5, learning_rate=1e-3).to(device), 4 * rand(2, 6, 3))
    network.start(rand(5, 6))
    yield lambda: network(rates, learn=True)

    integrators = IntegrateAndFire(5, refractory=0.001, reach=2, lateral=0.2, learnable=True).to(device)
    for layer, scale in (
        (integrators, 900),
        (PulsedNeurons(rand(5, 5), 3.0, refractory=4e-5, learnable=True).to(device), 0.5),
    ):
        current, weights = (scale * rand(2, 5, 12)).requires_grad_(), rand(2, 5, 12)

        def with_gradients(layer=layer, current=current, weights=weights):
            spikes, state = layer(current, layer(current)[1])
            loss = (spikes * weights).sum() + state.potential.sum()
            return spikes, state, torch.autograd.grad(loss, [current, *layer.parameters()])

        yield with_gradients


def compare(device):
    for case in cases(device):
        with use_backend("plain"):
            expected = case()
        with use_backend("triton"):
            torch.testing.assert_close(case(), expected, atol=1e-3, rtol=1e-3)


def compile_all():
    """Compile each kernel for the argument types with which it is really launched."""
    import triton
    from triton.backends.compiler import GPUTarget

    compiled = set()

    def compile_instead(kernel, *arguments, grid, warmup, **constants):
        options = {name: constants.pop(name) for name in ("num_warps", "num_stages") if name in constants}
        kinds = {
            torch.float32: "*fp32",
            torch.int64: "*i64",
            torch.int32: "*i32",
            torch.uint8: "*u8",
            int: "i32",
            float: "fp32",
        }
        types = [kinds[getattr(argument, "dtype", type(argument))] for argument in arguments]
        signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(constants), strict=True))
        for capability in (80, 90):
            source = triton.compiler.ASTSource(kernel, signature, constants)
            assert triton.compile(source, GPUTarget("cuda", capability, 32), options).asm["cubin"]
        compiled.add(kernel.__name__)

    triton.JITFunction.run = compile_instead
    with use_backend("triton"):
        for case in cases("cpu"):
            case()
    assert len(compiled) == 6, compiled


if __name__ == "__main__":
    compile_all() if sys.argv[1] == "compile" else compare(sys.argv[1])
