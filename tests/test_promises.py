"""What has been released keeps working. Add to released.json when the surface grows; never change what is there."""

import inspect
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch

import sepnet
from sepnet._moved import MOVED
from sepnet.config.values import plain
from sepnet.report.board import flatten
from sepnet.runners.configs import command_config

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("module", RELEASED["names"])
def test_public_names_keep_their_arguments(module):
    for name, released in RELEASED["names"][module].items():
        value = getattr(import_module(module), name)
        if callable(value) and released:
            now, then = list(inspect.signature(value).parameters.values()), released.split()
            assert [p.name + "=" * (p.default is not p.empty) for p in now[: len(then)]] == then, name
            assert all(p.default is not p.empty for p in now[len(then) :]), name


@pytest.mark.parametrize("module", RELEASED["runners"])
def test_import_paths_under_runners_stay(module):
    assert all(hasattr(import_module(f"sepnet.runners.{module}"), name) for name in RELEASED["runners"][module].split())


@pytest.mark.parametrize("path", MOVED)
def test_every_moved_path_leads_somewhere(path):
    found = resolve_name(f"sepnet.{path}")
    if ":" in path:
        assert found is resolve_name(f"sepnet.{MOVED[path]}")
        return
    for home in MOVED[path].split():
        defined = {name for name, value in vars(import_module(f"sepnet.{home}")).items() if callable(value)}
        # torch.compile leaves functions of its own there, with two underscores.
        assert defined and all(hasattr(found, name) for name in defined if not name.startswith("__"))


@pytest.mark.parametrize("module", RELEASED["modules"])
def test_released_modules_keep_their_functions_and_classes(module):
    assert all(hasattr(import_module(module), name) for name in RELEASED["modules"][module].split())


def test_a_moved_module_is_still_an_attribute_of_its_package():
    code = "import sepnet, sepnet.data; assert sepnet.errors.SepnetError is sepnet.SepnetError; sepnet.data.mixing.loop"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("command", RELEASED["config keys"])
def test_config_keys_stay(command):
    assert set(RELEASED["config keys"][command].split()) <= set(flatten(plain(command_config(command))))


@pytest.mark.parametrize("name", RELEASED["checkpoints"])
def test_a_checkpoint_of_format_1_opens_whole(name, tmp_path):
    stored = RELEASED["checkpoints"][name]
    tensors = {key: torch.ones(shape) for key, shape in stored["shapes"].items()}
    content = {"model": stored["model"], "settings": stored["settings"], "labels": ["a"], "state_dict": tensors}
    torch.save({"format_version": 1, **content}, tmp_path / "model.ckpt")
    model = sepnet.load(tmp_path / "model.ckpt")
    assert model.labels == ["a"] and stored["settings"].items() <= model.settings.items()
    torch.testing.assert_close(model.state_dict(), tensors, check_dtype=False)
    assert set(stored["settings"]) <= set(sepnet.create(name.partition(":")[0]).settings)
