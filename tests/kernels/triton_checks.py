"""Run by test_triton.py: under the interpreter, or to compile; Triton decides which when it is imported."""

import itertools
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
import triton

from sepnet.kernels import use_backend
from sepnet.kernels.cuda import trust
from sepnet.kernels.lattice import Lattice, forward_backward, marginals, viterbi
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
from testbed.launches import MODELS, pretend_gpu, run_on_pretend_gpu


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
    for layer in OscillatorGrid(3, 2, long_range=(1, 1), learnable=True), OscillatorClique(5, 1.0, learnable=True):
        inputs, start = (1 + rand(2, *layer.shape)).requires_grad_(), layer.to(device).resting(2, 0.1, 0.5)

        def through_oscillators(layer=layer, inputs=inputs, start=start):
            firing, state = layer(inputs, 2.0, start._replace(z=start.z + 1))
            return torch.autograd.grad(firing.activity.sum() + state.y.sum(), [inputs, *layer.parameters()])

        yield through_oscillators
    for delete, max_lag in (True, 0.0001), (False, 0.0001), (True, 0.0013), (True, 0.0014):  # 5, 63 and 69 neurons
        chain, pulses = (JeffressChain(max_lag=max_lag, hop=0.0003, delete=delete).to(device), rand(2, 2, 27) < 0.5)
        yield lambda: chain(*pulses, chain(*pulses)[1])  # noqa: B023
    network, rates = (CompetitiveNetwork(11, 3, hop=0.0005, gate=5, learning_rate=1e-3).to(device), 4 * rand(2, 11, 3))
    network.start(rand(5, 11))
    yield lambda: network(rates, learn=True)

    for frames, rows, columns in (1, 2, 2), (4, 8, 1), (2, 66, 17):  # the last has several tiles
        shapes = (frames, rows, columns), (frames - 1, rows, rows), (frames - 1, columns, columns)
        lattice = Lattice(*(4 * rand(1 + (rows < 9), *shape).log() for shape in shapes))
        yield lambda: (forward_backward(lattice), viterbi(lattice))  # noqa: B023
    square = [20 * rand(2, 2, 5, 5), 20 * rand(2, 1, 5, 5)], rand(2, 5, 5), rand(2, 5, 5)
    yield lambda: marginals(*square)
    for iterations, relative, streams in (2, True, 2), (7, False, 3):
        coincidence = Coincidence.of(torch.complex(rand(2, 2, 11, 2) - 0.5, rand(2, 2, 11, 2) - 0.5), rand(2, 11))
        autoencoder, start = NonlinearPCA(iterations, 0.05, 0.1, relative), rand(2, 2, streams, 11)
        yield lambda: autoencoder(coincidence, start, autoencoder(coincidence, start)[1])  # noqa: B023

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


def real_sizes_pass_their_probes(device):
    """Or a sound kernel would be given up on every GPU."""
    for name, sizes in [
        ("autoencoder", (2, 544)),
        ("competition", (128,)),
        ("integrate_and_fire", (96, True)),
        ("jeffress", (145, True)),
        ("lattice", (64, 64)),
        ("oscillators", (17, 1025)),
        ("oscillators", (17, 128)),
    ]:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(trust._probe, name, torch.device(device), sizes).result()


def compare(device):
    real_sizes_pass_their_probes(device)
    warnings.simplefilter("error", RuntimeWarning)  # a kernel that fell back would equal the plain form
    warnings.filterwarnings("ignore", module="triton|numpy")
    for case in cases(device):
        with use_backend("plain"):
            expected = case()
        with use_backend("triton"):
            torch.testing.assert_close(case(), expected, atol=1e-3, rtol=1e-3)


# The shared memory that one program may have, in KB.
CARDS = {75: 64, 80: 163, 86: 99, 90: 227}
KINDS = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.uint8: "*u8",
    int: "i32",
    float: "fp32",
}


def default_launches():
    """Each kernel with the argument types and block sizes that the default models give it."""
    launches = {}

    def note(kernel, arguments, constants):
        given = dict(zip(kernel.arg_names, arguments, strict=False))
        ones = {name: 1 for name, value in given.items() if type(value) is int and value == 1}  # Triton builds these in
        types = {name: KINDS[getattr(value, "dtype", type(value))] for name, value in given.items() if name not in ones}
        launches[kernel, tuple(types.items()), tuple((constants | ones).items())] = None

    for name in MODELS:
        run_on_pretend_gpu(name, 1, 0.1, note)
    trust._verdicts |= {(name, torch.device("cpu")): True for name in ("integrate_and_fire", "oscillators", "lattice")}
    with use_backend("triton"), pretend_gpu(note):  # operators, which fake tensors do not enter, and training
        for neurons in 40, 96:
            IntegrateAndFire(neurons, learnable=True)(torch.rand(1, neurons, 3))[0].sum().backward()
        for layer in OscillatorGrid(long_range=(29, 32), learnable=True), OscillatorClique(learnable=True):
            layer(torch.rand(1, *layer.shape), 2.0)[0].activity.sum().backward()
        forward_backward(Lattice(torch.rand(1, 3, 8, 1), torch.rand(1, 2, 8, 8), torch.rand(1, 2, 1, 1)))
    return launches


def compile_all():
    from triton.backends.compiler import GPUTarget

    launches = default_launches()
    assert len({kernel for kernel, _, _ in launches}) == 10
    assert all(("enable_fp_fusion", False) in own for kernel, _, own in launches if kernel.__name__ == "compete_kernel")
    assembler = next(Path(triton.__file__).parent.rglob("ptxas"))
    for (kernel, types, constants), (capability, shared) in itertools.product(launches, CARDS.items()):
        constants = dict(constants)
        options = {
            name: constants.pop(name) for name in ("num_warps", "num_stages", "enable_fp_fusion") if name in constants
        }
        signature = {name: dict(types).get(name, "constexpr") for name in kernel.arg_names}
        if triton.__version__.startswith("3.2."):  # which lists no constants there
            signature = dict(types)
        built = triton.compile(
            triton.compiler.ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32), options
        )
        ptx = built.asm["ptx"]
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "a.ptx").write_text(ptx)
            card = re.search(r"\.target (\w+)", ptx)[1]
            report = subprocess.run(
                [assembler, "-v", f"--gpu-name={card}", "a.ptx"], cwd=folder, capture_output=True, text=True
            ).stderr
        spilled, barriers = (
            int(re.search(r"(\d+) bytes spill stores", report)[1]),
            len(re.findall(r"\bbar(rier)?(\.cta)?\.sync", ptx)),
        )
        facts = kernel.__name__, constants, card, built.metadata.shared, len(ptx), spilled, barriers
        print(*facts)
        assert built.metadata.shared <= 1024 * shared and len(ptx) < 300_000 and spilled <= 64, facts
        assert kernel.__name__ != "bits_kernel" or not barriers, facts


if __name__ == "__main__":
    compile_all() if sys.argv[1] == "compile" else compare(sys.argv[1])
