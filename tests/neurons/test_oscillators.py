import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import sepnet
from sepnet import SepnetError
from sepnet.kernels import use_backend
from sepnet.neurons import Dynamics, OscillatorClique, OscillatorGrid


@pytest.mark.parametrize(("drive", "period"), [(0.1, 241), (0.5, 163), (1.0, 136)])
def test_a_lone_unit_follows_an_ode_solver(drive, period):
    def slopes(_, state):
        x, y = state
        return [3 * x - x**3 + 2 - y + drive, 0.02 * (4 * (1 + np.tanh(x / 0.1)) - y)]

    def rising(_, state):
        return state[0]

    rising.direction = 1
    unit = OscillatorClique(1, dynamics=Dynamics(step=0.05, noise=0, inhibition=0))
    start = unit.resting(1)
    (spikes,) = solve_ivp(
        slopes, (0, 700), [float(start.x), float(start.y)], "LSODA", events=rising, rtol=1e-7
    ).t_events
    assert spikes[-1] - spikes[-2] == pytest.approx(period, rel=0.01)
    assert float(unit(torch.tensor([[drive]]), 700.0)[0].last_spike) == pytest.approx(spikes[-1], rel=0.005)


def test_regions_synchronise_apart_and_only_when_coupled():
    inputs = torch.tensor([0.3, 1.0]).repeat_interleave(4)[None, :, None].expand(1, 8, 4)
    coupled, cut = (
        OscillatorGrid(8, 4, strength, 10.0)(inputs, 1450.0)[0].last_spike.view(2, -1) for strength in (1.0, 0.0)
    )
    assert coupled.std(1).max() < 3 and coupled.mean(1).diff().abs() > 10
    assert cut.std(1).min() > 5


def two_regions_in_a_grid(dynamics):
    inputs, layer = torch.full((1, 7, 4), 0.3), OscillatorGrid(7, 4, 1.5, 10.0, dynamics=dynamics)
    inputs[0, 3] = -1  # a silent row between them
    spikes = layer(inputs, 1500.0, layer.resting(1, 0.6, 0.1))[0].last_spike[0]
    return torch.stack([spikes[:3].flatten(), spikes[4:].flatten()])


def two_regions_in_a_clique(dynamics):
    layer = OscillatorClique(12, 1.5, 24.0, dynamics)
    weights = layer.weights_by_pattern(torch.eye(2).repeat_interleave(6, 0)[None])
    return layer.with_weights(torch.full((1, 12), 0.3), weights, 1500.0, layer.resting(1, 0.6, 0.1))[0].last_spike.view(
        2, 6
    )


@pytest.mark.parametrize("last_spikes", [two_regions_in_a_grid, two_regions_in_a_clique])
def test_only_the_controller_parts_two_regions_of_equal_input(last_spikes):
    parted, together = (last_spikes(Dynamics(inhibition=g, zeta=0.01, xi=2.0, theta=0.1)) for g in (0.5, 0.0))
    assert parted.amin(1).max() - parted.amax(1).min() > 40 and parted.std(1).max() < 12
    assert together.max() - together.min() < 6


def test_the_papers_second_layer_fires_as_two_groups():
    layer, inputs = sepnet.create("oscillator_paper").binding_layer, torch.tensor([0.3, 1.0]).repeat(128)[None]
    coupled, cut = (
        layer.with_weights(inputs, scale * layer.weights(inputs), 3000.0)[0].last_spike.view(128, 2) for scale in (1, 0)
    )
    assert coupled.std(0).max() < 1 and coupled.mean(0).diff().abs() > 30 and cut.std(0).min() > 15


@pytest.mark.parametrize("layer", [OscillatorGrid(20, 15, long_range=(3, 4)), OscillatorClique(30, 1.0, 10.0)])
def test_the_kernel_follows_the_plain_form_and_resumes(layer):
    inputs = torch.rand(2, *layer.shape)
    with use_backend("plain"):
        expected, end = layer(inputs, 150.0)
    firing, state = layer(inputs, 150.0)
    torch.testing.assert_close(firing.activity, expected.activity, atol=0.01, rtol=0)
    assert (firing.last_spike - expected.last_spike).abs().quantile(0.98) < 0.5
    torch.testing.assert_close(state.y, end.y, atol=0.1, rtol=0)
    torch.testing.assert_close(layer(inputs, 90.0, layer(inputs, 60.0)[1])[1].y, state.y, atol=0.02, rtol=0)


def test_the_surrogate_gradient_teaches_an_activity():
    layer = OscillatorClique(2, 0.0, dynamics=Dynamics(step=0.125))
    inputs = torch.full((1, 2), 0.7, requires_grad=True)
    start = layer.resting(1, 1.0, 0.0)
    wanted, errors = layer(torch.tensor([[0.6, 0.9]]), 40.0, start)[0].activity, []
    for _ in range(6):
        errors.append((layer(inputs, 40.0, start)[0].activity - wanted).square().sum())
        inputs = inputs - 0.15 * torch.autograd.grad(errors[-1], inputs)[0]
    assert errors[-1] < 0.2 * errors[0]


def test_divergence_names_the_step():
    with pytest.raises(SepnetError, match=r"step=0\.6"):
        OscillatorClique(4, dynamics=Dynamics(step=0.6))(torch.rand(1, 4), 300.0)
