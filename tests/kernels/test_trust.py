"""The guards around the kernels, with stand-ins for them."""

import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import pytest
import torch
from torch.autograd import forward_ad

from sepnet.inference import prefetch
from sepnet.kernels import blocks, use_backend
from sepnet.kernels.cpu import integrate_and_fire, jeffress
from sepnet.kernels.cuda import trust
from sepnet.neurons import IntegrateAndFire, JeffressChain, OscillatorClique

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")


@needs_triton
def test_each_size_is_proved_and_no_thread_runs_before_the_verdict(monkeypatch):
    def wrong_when_long(left, right, state, *others):
        time.sleep(0.05)
        counts, after = jeffress.coincide(left, right, state, *others)
        return counts + (state.left.shape[1] > 63), after

    def run(chain):
        with use_backend("triton"):
            return chain(*pulses)[0]

    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr("sepnet.kernels.cuda.jeffress.coincide", wrong_when_long)
    short, long, pulses = JeffressChain(), JeffressChain(max_lag=0.003), torch.rand(2, 1, 400) < 0.1
    assert torch.equal(run(short), short(*pulses)[0])
    with pytest.warns(RuntimeWarning, match="disagrees") as caught, ThreadPoolExecutor(4) as threads:
        assert all(torch.equal(counts, long(*pulses)[0]) for counts in threads.map(run, [long] * 4))
    assert len(caught) == 1


@needs_triton
def test_a_backward_kernel_that_fails_gives_way_to_the_plain_form(monkeypatch):
    monkeypatch.setattr(trust, "_verdicts", {})
    for name in "forward", "backward":
        monkeypatch.setattr(f"sepnet.kernels.cuda.integrate_and_fire.{name}", getattr(integrate_and_fire, name))
    layer, current = IntegrateAndFire(5), (400 * torch.rand(1, 5, 30)).requires_grad_()
    expected = torch.autograd.grad(layer(current)[0].sum(), current)
    with use_backend("triton"):
        loss = layer(current)[0].sum()
    monkeypatch.setattr("sepnet.kernels.cuda.integrate_and_fire.backward", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="the plain form runs"):
        torch.testing.assert_close(torch.autograd.grad(loss, current), expected)


@pytest.mark.parametrize("name", ["integrators", "oscillators"])
def test_forward_mode_agrees_with_the_backward_pass(name):
    layer, inputs = (
        (IntegrateAndFire(5), 400 * torch.rand(1, 5, 30))
        if name == "integrators"
        else (OscillatorClique(5), torch.rand(1, 5))
    )

    def loss(values):
        return layer(values)[0].sum() if name == "integrators" else layer(values, 60.0)[0].activity.sum()

    direction = torch.rand_like(inputs)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(inputs, direction))).tangent
    (gradient,) = torch.autograd.grad(loss(inputs.requires_grad_()), inputs)
    assert gradient.any() and float(tangent) == pytest.approx(float((gradient * direction).sum()), rel=0.02)


def test_files_share_a_few_streams_and_run_alone_until_one_has_succeeded(monkeypatch):
    def work(item):
        running.append(item)
        time.sleep(0.01)
        company[item] = len(running)
        running.remove(item)
        return 1 / (item > 1)

    made, running, company = [], [], {}
    monkeypatch.setattr(blocks, "is_accelerator", lambda device: True)
    monkeypatch.setattr(prefetch, "_idle_streams", {})
    monkeypatch.setattr(prefetch, "_new_stream", made.append)
    outcomes = list(prefetch.prefetch(work, range(40), torch.device("cpu")))
    assert len(outcomes) == 40 and 1 < len(made) <= prefetch.AT_ONCE and [company[n] for n in range(3)] == [1, 1, 1]
