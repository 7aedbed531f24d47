import os
import sys
from pathlib import Path

import pytest
import torch

from sepnet.cli import main
from sepnet.data.audio import write_audio
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.mixing import set_levels
from sepnet.data.scenes.synthetic import voice
from sepnet.runners import train
from sepnet.runners.configs import command_config

# Two workers run side by side; so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

VOICES = {"low": {"pitch": 115.0}, "high": {"pitch": 220.0, "tract": 1.2}}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SEPNET_DATA"):
        pytest.skip("set SEPNET_DATA to run the tests on real audio")
    return Path(os.environ["SEPNET_DATA"])


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Two synthetic speakers, with train and test folders."""
    root = tmp_path_factory.mktemp("corpus")
    for n, (name, traits) in enumerate(VOICES.items()):
        for take in range(23):
            sound = voice(1.5, seed=100 * (n + 1) + take, **traits)
            write_audio(root / name / ("train" if take < 20 else "test") / f"{take}.wav", sound[None], 16000)
    return root


@pytest.fixture(scope="session")
def two_voices():
    sounds = [voice(2.0, seed=n, **traits) for n, traits in enumerate(VOICES.values())]
    return Mixture(set_levels(torch.stack(sounds))[:, None], 16000, list(VOICES), 2)


@pytest.fixture(scope="session")
def fhmm_checkpoint(corpus, tmp_path_factory):
    output = tmp_path_factory.mktemp("fhmm")
    overrides = ("model=fhmm", "model.states=96", "model.candidates=24", "data.sources=[low,high]", "progress=false")
    train.run(command_config("train", *overrides, output=output, data__root=corpus))
    return output / "model.ckpt"


@pytest.fixture
def cli(capsys):
    """Run the command in this process; returns what it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def cli_warnings(capsys):
    """Run the command; returns what it wrote to the standard error."""

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 0
        return capsys.readouterr().err

    return run


@pytest.fixture
def cli_error(capsys):
    """Run a command that must fail; returns its one line of error."""

    def run(*arguments):
        capsys.readouterr()
        assert main([*map(str, arguments), "progress=false"]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture
def failing_model(tmp_path, monkeypatch):
    """An override for a masknet whose second rank runs the Python in `FAULT` as it starts."""
    (tmp_path / "failing.py").write_text(
        "import os\nfrom sepnet.models import MaskNet\n"
        "if os.environ.get('LOCAL_RANK', os.environ.get('SLURM_PROCID')) == '1':\n"
        "    MaskNet.eval = lambda _: exec(os.environ['FAULT'])\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    return "model._target_=failing.MaskNet"
