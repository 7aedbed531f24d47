import os

import pytest
import torch

import sepnet
from sepnet.store.registry import model_names


class Foreign:
    def __reduce__(self):
        return os.getcwd, ()


@pytest.mark.parametrize("name", model_names())
def test_every_config_builds_saves_and_loads(name, tmp_path):
    model = sepnet.create(name)
    sepnet.save(model, tmp_path / "model.ckpt")
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["format_version"] == 2
    again = sepnet.load(tmp_path / "model.ckpt")
    assert again.settings == model.settings
    torch.testing.assert_close(again.state_dict(), model.state_dict())


@pytest.mark.parametrize(
    "name", [name for name in model_names() if not name.endswith(("_paper", "_speech", "coherence"))]
)
def test_a_class_defaults_to_its_config(name):
    as_released = {
        "binaural": {"spatial": False, "precedence": False, "level_difference": False},
        "oscillator": {"channels": 256, "envelopes_from": 190},
    }
    model = sepnet.create(name, **as_released.get(name, {}))
    assert type(model)().settings == {key: tuple(v) if isinstance(v, list) else v for key, v in model.settings.items()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade sepnet"),
        ({"model": "os.system"}, "refused"),
        ({"labels": Foreign()}, "foreign code"),
        ({"state_dict": {}}, "do not fit"),
        ({"settings": None}, "damaged"),
    ],
)
def test_bad_contents_are_refused(fhmm_checkpoint, tmp_path, change, message):
    torch.save(torch.load(fhmm_checkpoint) | change, tmp_path / "bad.ckpt")
    with pytest.raises(sepnet.SepnetError, match=message):
        sepnet.load(tmp_path / "bad.ckpt")


def test_cut_and_flipped_bytes_are_noticed(fhmm_checkpoint, tmp_path):
    whole = fhmm_checkpoint.read_bytes()
    for damaged in b"", whole[:5000], whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]:
        (tmp_path / "bad.ckpt").write_bytes(damaged)
        with pytest.raises(sepnet.SepnetError, match="damaged"):
            sepnet.load(tmp_path / "bad.ckpt")


def test_a_misspelt_setting_gets_a_hint():
    with pytest.raises(sepnet.SepnetError, match="it has states"):
        sepnet.create("fhmm", state=3)
