import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import sepnet
from sepnet.data.audio import resample
from sepnet.data.spatial import at_lag
from sepnet.kernels import use_backend
from sepnet.metrics import snr

SEPARATORS = ["coherence", "coherence_paper", "oscillator", "binaural", "masknet", "conv_tasnet", "fhmm"]


def on_fake_gpu(model, mode):
    for module in model.modules():
        for store in (module._buffers, module._parameters):
            for name, value in store.items():
                with mode:
                    store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")
    return model


class Answers(TorchDispatchMode):
    """Fake tensors hold no values, so this answers each read of one, and so picks the branch that is tried."""

    def __init__(self, truth):
        super().__init__()
        self.truth = truth

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function not in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.is_nonzero.default):
            return function(*args, **(kwargs or {}))
        assert self.truth is not None, "a value was read back to the host"
        return self.truth if args[0].dtype == torch.bool else 1e-4 if args[0].is_floating_point() else 0


BRIEF = {"channels": 16, "envelopes_from": 9, "first_duration": 0.2, "second_duration": 0.2}


@pytest.mark.parametrize(
    ("name", "settings", "truth"),
    [
        ("fhmm", {"states": 40}, None),
        ("fhmm_paper", {"states": 40}, None),
        ("masknet", {"features": ["pitch", "cortical", "onsets"]}, None),
        ("masknet", {"frontend": "gammatone"}, None),
        ("coherence", {}, False),
        ("coherence", {"streams": 3, "pitch_range": [100, 200]}, True),  # with a memory
        ("coherence_paper", {}, False),
        ("oscillator", {**BRIEF, "image": "cam"}, True),
        ("oscillator", {**BRIEF, "image": "csm", "normalise": True}, True),
        ("oscillator_paper", BRIEF, True),
        ("binaural", {"sample_rate": 2000, "sources": 2}, True),
    ],
)
def test_no_tensor_strays_to_the_host(name, settings, truth):
    """Fake tensors refuse a mix of devices."""
    mode = FakeTensorMode()
    model = on_fake_gpu(sepnet.create(name, **settings), mode)
    with mode, Answers(truth), use_backend("plain"), torch.no_grad():
        mixture = torch.empty(2, 2, model.sample_rate // 40, device="cuda")
        assert model.estimate(mixture).device.type == "cuda"


def test_no_tensor_strays_from_the_segmenter_or_the_recogniser():
    mode = FakeTensorMode()
    segmenter, binaural = (
        on_fake_gpu(sepnet.create(name, sample_rate=rate), mode)
        for name, rate in (("onsets", 24000), ("binaural", 2000))
    )
    with mode, Answers(True), use_backend("plain"), torch.no_grad():
        sound = torch.empty(2, 2, 36, device="cuda")
        patterns = binaural.patterns(binaural.hear(sound[0]), sound[0, 0, :2])
        assert segmenter.feed(sound, last=True)[0].onsets.is_cuda and binaural.votes(patterns).is_cuda


@pytest.mark.parametrize("name", ["coherence", "fhmm"])
def test_host_reads_do_not_grow_with_length_or_batch(name, fhmm_checkpoint):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += function in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default)
            return function(*args, **(kwargs or {}))

    model, counts = sepnet.load(fhmm_checkpoint) if name == "fhmm" else sepnet.create(name), []
    for shape in (1, 1, 1000), (3, 1, 3000):
        with Reads() as reads:
            model.group(torch.randn(shape))
        counts.append(reads.count)
    assert counts[0] == counts[1]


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
