import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call

import sepnet
from sepnet import frontend
from sepnet.metrics import si_sdr
from sepnet.metrics.separation import best_order_si_sdr
from sepnet.models.coherence import Coincidence, NonlinearPCA
from sepnet.runners import train
from sepnet.runners.configs import command_config

BINS = torch.linspace(0, 2000, 129)


@pytest.mark.parametrize(
    ("stage", "shape"),
    [
        (frontend.STFT(1000, 0.016, 0.008), (40,)),
        (frontend.Gammatone(2000, 3, 200, learnable=True), (60,)),
        (frontend.AuditorySpectrogram(2000, 3, 3, learnable=True), (60,)),
        (frontend.AuditorySpectrogram(2000, 3, 3, saturation=1.0), (60,)),
        (frontend.ScaleFilters([2, 4], complete=False, learnable=True), (12, 2)),
        (frontend.RateFilters([8, 16], complete=False, learnable=True), (2, 20)),
        (frontend.PitchGram(BINS, 100, 140), (129, 2)),
        (frontend.OnsetFilter(step=0.005, learnable=True), (2, 30)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_smooth_stages_pass_gradcheck(stage, shape):
    names, values = zip(
        *[*stage.double().named_parameters(), ("", torch.rand(shape).double().requires_grad_())], strict=True
    )

    def run(*tensors):
        output = functional_call(stage, dict(zip(names[:-1], tensors, strict=False)), tensors[-1])
        return torch.view_as_real(output) if output.is_complex() else output

    assert gradcheck(run, values, fast_mode=True, atol=1e-4)


def test_the_autoencoder_passes_gradcheck():
    responses, start = torch.randn(1, 2, 4, 3, dtype=torch.complex128), torch.rand(1, 1, 2, 4).double()
    fit = NonlinearPCA(2, 0.1, 0.1)
    assert gradcheck(
        lambda x, s: fit(Coincidence.of(x), s)[0], (responses.requires_grad_(), start.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("name", ["fhmm", "coherence", "coherence_paper", "oscillator"])
def test_masks_pass_gradients_to_the_waveform(name, two_voices, fhmm_checkpoint):
    small = {"channels": 24, "bins": 8, "second_duration": 5.0, "first_duration": 20.0} if name == "oscillator" else {}
    model = sepnet.load(fhmm_checkpoint) if name == "fhmm" else sepnet.create(name, **small)
    mixture = two_voices.audio[None, :, 2000:4000].clone().requires_grad_()
    model(mixture).masks[:, 0].sum().backward()
    assert mixture.grad.isfinite().all() and mixture.grad.any()


def test_masknet_reaches_every_auditory_constant(two_voices):
    model = sepnet.create("masknet", frontend="gammatone", features=["pitch", "cortical", "onsets"], width=16)
    si_sdr(model(two_voices.audio[None]).sources[0], two_voices.references).mean().backward()
    constants = {name: p.grad for name, p in model.named_parameters() if not name.startswith("network")}
    assert len(constants) == 8 and all(grad.isfinite().all() and grad.any() for grad in constants.values())


def test_the_best_order_is_found_for_each_item():
    references = torch.randn(2, 3, 100)
    estimates = references + 0.1 * torch.randn(2, 3, 100)
    shuffled = torch.stack([estimates[0, [2, 0, 1]], estimates[1, [1, 0, 2]]])
    torch.testing.assert_close(best_order_si_sdr(shuffled, references), si_sdr(estimates, references))


@pytest.mark.parametrize(
    ("override", "labels"), [("training.order=pit", []), ("trainer.precision=bf16-mixed", ["high", "low"])]
)
def test_masknet_learns(corpus, two_voices, tmp_path, override, labels):
    small = (
        "model.width=32",
        "model.blocks=2",
        "training.steps=50",
        "training.epochs=1",
        "training.batch_size=4",
        "training.segment=0.5",
    )
    model = train.run(
        command_config(
            "train",
            "model=masknet",
            override,
            *small,
            output=tmp_path,
            data__root=corpus,
            progress=False,
            training__learning_rate=0.01,
        )
    )
    sources = sepnet.separate(model, two_voices.audio, 16000)[None, :, 0]
    assert model.labels == labels and best_order_si_sdr(sources, two_voices.references[None, :, 0]).mean() > 3


@pytest.mark.parametrize("name", ["masknet", "conv_tasnet"])
def test_training_in_noise_obeys_max_time(cli, corpus, tmp_path, name):
    small = ("training.batch_size=2", "training.segment=0.3", "training.steps=1000000", "trainer.max_time=00:00:00:01")
    cli("train", "--data", corpus, "--noise", corpus / "low" / "test", "-o", tmp_path, f"model={name}", *small)
    assert sepnet.load(tmp_path / "model.ckpt").labels == ["speech", "noise"]
