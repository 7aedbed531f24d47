"""The fused backward passes, against autograd through the plain forms."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sepnet.kernels import use_backend
from sepnet.neurons import Dynamics, IntegrateAndFire, OscillatorClique, OscillatorGrid, PulsedNeurons

INHIBITING = Dynamics(inhibition=0.05, zeta=0.1)
LAYERS = {
    "integrators": lambda: IntegrateAndFire(21, refractory=0.001, spread=3, reach=4, lateral=0.05, learnable=True),
    "pulsed": lambda: PulsedNeurons(torch.rand(5, 21), 40.0, refractory=4e-5, learnable=True, learnable_decay=True),
    "grid": lambda: OscillatorGrid(7, 5, 1.0, long_range=(2, 3), dynamics=INHIBITING, learnable=True),
    "clique": lambda: OscillatorClique(19, 1.0, dynamics=INHIBITING, learnable=True),
}
LARGE = {"grid in three stretches": lambda: OscillatorGrid(61, 47, 1.0, dynamics=INHIBITING, learnable=True)}


def built(name):
    torch.manual_seed(0)
    layer = (LAYERS | LARGE)[name]()
    scale = {"integrators": 400, "pulsed": 0.5}.get(name, 1)
    return layer, (scale * torch.rand(2, *getattr(layer, "shape", (21, 150)))).requires_grad_()


def loss_of(layer, inputs):
    """The first state depends on the inputs, so that gradients also pass through it."""
    if hasattr(layer, "shape"):
        start, flat = layer.resting(2, 0.8, 0.5), inputs.flatten(1)
        firing, state = layer(inputs, 90.0, start._replace(x=start.x + 3 * flat**8, y=start.y + flat / 10))
        outputs = firing.activity, state.y
    else:
        spikes, state = layer(inputs, layer(inputs)[1])
        outputs = spikes, state.potential
    return sum((values.flatten() * torch.arange(values.numel()).cos().add(0.3)).sum() for values in outputs)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.made.append((function, args))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", [*LAYERS, *LARGE])
def test_fused_gradients_are_the_plain_forms(name):
    layer, inputs = built(name)
    wanted = [inputs, *layer.parameters()]
    with use_backend("plain"):
        expected = torch.autograd.grad(loss_of(layer, inputs), wanted)
    with Calls() as calls:
        found = torch.autograd.grad(loss_of(layer, inputs), wanted)
    assert len(calls.made) < 500 and any("backward" in str(f) and "sepnet" in str(f) for f, _ in calls.made)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < (0.01 if hasattr(layer, "shape") else 2e-3) * theirs.norm()


@pytest.mark.parametrize("name", ["integrators", "grid"])
def test_the_operators_pass_pytorchs_own_checks(name):
    layer, inputs = built(name)
    with Calls() as calls:
        loss_of(layer, inputs).backward()
    operators = {function: args for function, args in calls.made if function.namespace == "sepnet"}
    assert len(operators) == 2
    for function, args in operators.items():
        args = [a.detach() if isinstance(a, torch.Tensor) else a for a in args]
        args[0].requires_grad_("backward" not in str(function))
        torch.library.opcheck(function, args)


@pytest.mark.parametrize("name", ["integrators", "pulsed", "clique"])
def test_a_compiled_layer_keeps_its_operator(name):
    (layer, inputs), graphs = built(name), []

    def backend(graph, examples):
        graphs.append(graph.code)
        return graph

    torch.compiler.reset()
    expected = torch.autograd.grad(loss_of(layer, inputs), inputs)
    compiled = torch.compile(layer, backend=backend, fullgraph=name != "clique")  # which checks for divergence
    torch.testing.assert_close(torch.autograd.grad(loss_of(compiled, inputs), inputs), expected)
    assert any("ops.sepnet" in code for code in graphs)


def test_a_long_run_keeps_no_more_than_a_short_one():
    def kept(duration):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            layer(inputs, duration)
        return sum(sizes)

    layer, inputs = built("grid")
    assert kept(1000.0) == kept(10.0)


def test_a_gradient_can_be_differentiated_again():
    def curvature():
        (slope,) = torch.autograd.grad(layer(inputs)[0].sum(), inputs, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), layer.log_leak)

    layer, inputs = built("integrators")
    with use_backend("plain"):
        expected = curvature()
    torch.testing.assert_close(curvature(), expected)
