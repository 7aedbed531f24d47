import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import sepnet
from sepnet.data.audio import resample
from sepnet.data.spatial import at_lag
from sepnet.kernels import use_backend
from sepnet.metrics import snr
from sepnet.models.coherence.channels import Focus

SEPARATORS = ["coherence", "coherence_paper", "oscillator", "binaural", "masknet", "conv_tasnet", "fhmm"]


def on_fake_gpu(model, mode):
    for module in model.modules():
        for store in (module._buffers, module._parameters):
            for name, value in store.items():
                with mode:
                    store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")
    return model


@pytest.mark.parametrize(
    ("name", "settings", "run"),
    [
        ("fhmm", {"states": 40}, lambda m, x: m.group(x).masks),
        ("fhmm_paper", {"states": 40}, lambda m, x: m.group(x).masks),
        ("coherence", {}, lambda m, x: m.channels(x[:, 0], 2, Focus()).start),
        ("masknet", {"features": ["pitch", "cortical", "onsets"]}, lambda m, x: m.estimate(x)),
        ("masknet", {"frontend": "gammatone"}, lambda m, x: m.estimate(x)),
        ("onsets", {}, lambda m, x: m.onset_layer(m.signals(m.envelopes(x[..., :48]), x[:, :, :1])[0])[0]),
        ("oscillator", {}, lambda m, x: m.csm(m.frontend.analytic(x[0, 0]))),
        ("binaural", {}, lambda m, x: m.chain(*m.converter(x[:, :, :20]))[0]),
    ],
)
def test_no_tensor_strays_to_the_host(name, settings, run):
    """Fake tensors refuse both a mix of devices and any reading of values."""
    mode = FakeTensorMode()
    model = on_fake_gpu(sepnet.create(name, **settings), mode)
    with mode, use_backend("plain"), torch.no_grad():
        assert run(model, torch.empty(2, 1, 768, device="cuda")).device.type == "cuda"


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
