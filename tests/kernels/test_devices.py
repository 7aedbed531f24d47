import sys
from importlib.util import find_spec

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import sepnet
from sepnet.data.audio import read_audio, resample, write_audio
from sepnet.data.scenes.spatial import at_lag
from sepnet.data.scenes.synthetic import siren
from sepnet.kernels import use_backend
from sepnet.kernels.max_emission import pair_costs
from sepnet.metrics import snr
from testbed.launches import MODELS, Answers, can_pretend, on_fake_gpu, run_on_pretend_gpu

SEPARATORS = [
    "coherence",
    "coherence_untrained",
    "coherence_paper",
    "oscillator",
    "binaural",
    "masknet",
    "conv_tasnet",
    "fhmm",
]


needs_fakes = pytest.mark.skipif(not can_pretend(), reason="needs fake CUDA tensors, and Triton")


@needs_fakes
@pytest.mark.parametrize(
    ("name", "settings", "truth"),
    [
        ("fhmm", {"states": 40}, None),
        ("fhmm_paper", {"states": 40}, None),
        ("masknet", {"features": ["pitch", "cortical", "onsets"]}, None),
        ("masknet", {"frontend": "gammatone"}, None),
        ("coherence", {}, False),
        ("coherence", {"streams": 3, "pitch_range": [100, 200]}, True),  # with a memory
        ("coherence_untrained", {}, False),
        ("coherence_untrained", {"streams": 3, "pitch_range": [100, 200]}, True),
        ("coherence_paper", {}, False),
    ],
)
def test_no_tensor_strays_to_the_host(name, settings, truth):
    """Fake tensors refuse a mix of devices."""
    mode = FakeTensorMode()
    model = on_fake_gpu(sepnet.create(name, **settings), mode)
    with mode, Answers(truth), use_backend("plain"), torch.no_grad():
        mixture = torch.empty(2, 2, model.sample_rate // 40, device="cuda")
        assert model.estimate(mixture).device.type == "cuda"


@needs_fakes
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS)
def test_launches_grow_little_with_length_and_not_with_the_batch(name):
    short, long, many = (run_on_pretend_gpu(name, *size) for size in ((2, 3), (2, 13), (6, 13)))
    assert long["launches"] - short["launches"] <= 10 * 100 and many["launches"] <= long["launches"]
    assert short["reads"] == long["reads"] == many["reads"]
    assert run_on_pretend_gpu(name, 2, 6)["launches"] - short["launches"] <= 3 * 100


@pytest.fixture
def as_an_accelerator(monkeypatch):
    """Make the CPU take the batches, blocks and threads that a GPU would."""

    def switch():
        for module in list(sys.modules.values()):
            if getattr(module, "__name__", "").startswith("sepnet") and "is_accelerator" in vars(module):
                monkeypatch.setattr(module, "is_accelerator", lambda device: True)

    return switch


@pytest.mark.filterwarnings("error:.*batching rule")
@pytest.mark.parametrize("name", ["oscillator", "binaural", "onsets"])
@torch.no_grad()
def test_a_whole_batch_gives_what_its_items_give(name, two_voices, as_an_accelerator):
    model, (low, high) = sepnet.create(name), two_voices.references[:, 0, : 20000 if name == "onsets" else 8000]
    items = at_lag(low, 0.4, 16000) + at_lag(high, -0.3, 16000), at_lag(low + siren(2.0)[: len(low)], 0.1, 16000)
    batch = resample(torch.stack(items), 16000, model.sample_rate)
    alone = [model(item[None]) for item in batch]
    as_an_accelerator()
    together = model(batch)
    for item, own in enumerate(alone):
        if name == "onsets":
            torch.testing.assert_close(together.boundaries[item], own.boundaries[0], atol=1e-3, rtol=0)
        else:
            assert snr(together.sources[item, : own.sources.shape[1]].flatten(), own.sources.flatten()) > 18


def test_chunks_in_batches_and_files_in_threads_give_the_same(cli, corpus, two_voices, tmp_path, as_an_accelerator):
    for number, repeats in enumerate([1, 16, 2, 1]):
        write_audio(tmp_path / "in" / f"{number}.wav", two_voices.audio.roll(999 * number).repeat(1, repeats), 16000)
    for run in "plain", "filled":
        cli("separate", tmp_path / "in", "-o", tmp_path / run, "model.streams=auto")
        cli("evaluate", "--data", corpus, "-o", tmp_path / run, "data.mixtures=7", "metrics=[snr]", "examples=0")
        as_an_accelerator()
    plain, filled = (
        [read_audio(file)[0] for file in sorted((tmp_path / run).glob("*/*.wav"))] for run in ("plain", "filled")
    )
    torch.testing.assert_close(filled, plain, atol=2e-3, rtol=0)
    assert len({(tmp_path / run / "scores.csv").read_text() for run in ("plain", "filled")}) == 1


@pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
@pytest.mark.parametrize("fault", ["cannot be built", "disagrees", "does not fit"])
def test_a_kernel_that_fails_costs_one_warning(monkeypatch, fault):
    from sepnet.kernels.cuda import max_emission, trust

    def kernel(observed, *others):
        if fault == "cannot be built" or (fault == "does not fit" and observed.shape[1] > 5):
            raise RuntimeError(fault)
        with use_backend("plain"):
            return pair_costs(observed, *others) + (fault == "disagrees")

    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr(max_emission, "pair_costs", kernel)
    seen, first, second, state = (
        torch.rand(1, 9, 4),
        torch.rand(1, 1, 4),
        torch.rand(1, 1, 4),
        torch.zeros(1, 9, 1).long(),
    )
    with pytest.warns(RuntimeWarning, match=fault) as caught, use_backend("triton"):
        for _ in range(2):
            costs = pair_costs(seen, first, second, state, state)
            torch.testing.assert_close(costs[..., 0, 0], (first.maximum(second) - seen).square().sum(-1))
    assert len(caught) == 1


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", [*SEPARATORS, "onsets"])
@torch.no_grad()
def test_a_gpu_gives_the_cpu_result(name, two_voices, fhmm_checkpoint):
    model = sepnet.load(fhmm_checkpoint) if name == "fhmm" else sepnet.create(name)
    stereo = sum(at_lag(voice[0], lag, 16000) for voice, lag in zip(two_voices.references, (0.5, -0.5), strict=True))
    mixture = resample(stereo, 16000, model.sample_rate)[None]
    expected, result = model(mixture), model.cuda()(mixture.cuda())
    if name == "onsets":
        torch.testing.assert_close(result.boundaries[0], expected.boundaries[0], atol=0.002, rtol=0)
    else:
        assert snr(result.sources.cpu(), expected.sources).min() > 20
