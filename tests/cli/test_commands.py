import csv
import json
import subprocess
import sys

import pytest
import soundfile
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sepnet
from sepnet.data.audio import read_audio, resample, write_audio
from sepnet.metrics import si_sdr, snr


def test_separate(cli, fhmm_checkpoint, two_voices, tmp_path):
    references = resample(two_voices.references, 16000, 44100) * torch.tensor([[1.0], [0.5]])
    write_audio(tmp_path / "mix.wav", references.sum(0), 44100)
    cli("separate", tmp_path / "mix.wav", "--checkpoint", fhmm_checkpoint, "-o", tmp_path / "out", "model.candidates=8")
    folder = tmp_path / "out" / "mix"
    result = json.loads((folder / "result.json").read_text())
    assert [source["label"] for source in result["sources"]] == ["low", "high"] and result["score"] is not None
    sources = torch.stack([read_audio(folder / f"source_{n}.wav")[0] for n in (1, 2)])
    assert si_sdr(sources, references).min() > 6 and snr(sources.sum(0), references.sum(0)).min() > 60
    assert soundfile.info(folder / "source_1.wav").subtype == "FLOAT" and (folder / "masks.png").stat().st_size
    settings = OmegaConf.load(tmp_path / "out" / "config.yaml").model
    assert (settings.states, settings.candidates) == (96, 8)


def test_evaluate(cli, corpus, fhmm_checkpoint, tmp_path):
    cli("evaluate", "--data", corpus, "--checkpoint", fhmm_checkpoint, "-o", tmp_path, "data.mixtures=2", "examples=1")
    with (tmp_path / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [row["label"] for row in rows] == ["low", "high"] * 2
    assert summary["metrics"]["si_sdri"]["mean"] == pytest.approx(sum(float(row["si_sdri"]) for row in rows) / 4)
    assert summary["metrics"]["si_sdri"]["mean"] > 5 and summary["baselines"]["mixture"]["si_sdri"]["mean"] == 0
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert "mixture_0/masks" in tags["images"] and "mixture_0/mixture" in tags["audio"]
    assert "mean/pesq_raw" in tags["scalars"]


def test_a_sweep_keeps_each_run_apart(cli, corpus, tmp_path):
    overrides = ("model=oracle", "model.mask=binary,ratio", "data.mixtures=1", "metrics=[si_sdri]", "examples=0")
    cli("evaluate", "--multirun", "--data", corpus, "-o", tmp_path, *overrides)
    assert [OmegaConf.load(tmp_path / n / "config.yaml").model.mask for n in "01"] == ["binary", "ratio"]


def test_cfg_and_experiments(cli):
    assert OmegaConf.create(cli("evaluate", "--cfg", "job", "experiment=level_difference")).data.snr == [-6, 0, 6]


def test_em_raises_the_likelihood(fhmm_checkpoint):
    values = [
        event.value for event in EventAccumulator(str(fhmm_checkpoint.parent)).Reload().Scalars("log_likelihood/low")
    ]
    assert len(values) == 8 and values == sorted(values)


def test_speaker_and_noise_with_their_own_sizes(cli, corpus, two_voices, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "low").symlink_to(corpus / "low")
    write_audio(tmp_path / "data" / "noise" / "hiss.wav", torch.randn(1, 16000), 16000)
    cli("train", "--data", tmp_path / "data", "-o", tmp_path, "model.states=[64,2]")
    speech = two_voices.references[0]
    sources = sepnet.separate(sepnet.load(tmp_path / "model.ckpt"), speech + 0.05 * torch.randn_like(speech), 16000)
    assert si_sdr(sources[0], speech) > 7


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train", "model.states=5000"], "set model.states"),
        (["train", "data.sources=[low,nobody]"], "'nobody'; set data.sources from: high, low"),
        (["train", "model=nothing"], "model=nothing is unknown; choose from"),
        (["train", "model.colour=red"], "model.colour is not a setting"),
        (["train", "model=oracle"], "nothing to train"),
        (["train", "--loudly"], "--loudly"),
        (["evaluate", "model=fhmm"], "--checkpoint"),
        (["evaluate", "--checkpoint", "gone.ckpt"], "gone.ckpt: no such checkpoint"),
        (["evaluate", "model=oracle", "metrics=[beauty]"], "metrics=beauty is unknown"),
    ],
)
def test_mistakes_get_one_line(cli_error, corpus, tmp_path, arguments, words):
    assert words in cli_error(*arguments, "--data", corpus, "-o", tmp_path)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import sepnet.cli\ntry: sepnet.cli.main(['train', '--help'])\nexcept SystemExit: pass", {"torch", "hydra"}),
        ("import sepnet.models, sepnet.frontend", {"hydra", "lightning", "soundfile", "numba"}),
    ],
)
def test_what_is_not_imported(code, absent):
    output = subprocess.check_output([sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], text=True)
    assert not absent & set(output.splitlines()[-1].split())


def test_demo(cli, tmp_path):
    printed = cli("demo", "-o", tmp_path, "progress=false")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in printed.splitlines() if line.startswith("|")]
    gains = {row[0]: float(row[3]) for row in rows[2:] if row[3]}
    assert min(gains.values()) > 2
    assert all(
        (tmp_path / name / file).exists() for name in gains for file in ("mixture.wav", "source_2.wav", "masks.png")
    )
