"""Turn paths into Hydra overrides, and pass everything else on to Hydra."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import NoReturn

from sepnet.config.quoting import quote
from sepnet.validation.errors import SepnetError, require

# Flag: its config key, what it takes, and its help.
_PATHS = {
    "--output": ("output", "DIR", "where to write (default: outputs/COMMAND)"),
    "--data": ("data.root", "FOLDER", "one sub-folder a source (default: $SEPNET_DATA)"),
    "--noise": ("data.noise", "FILE_OR_FOLDER", "noise to mix the talkers with"),
    "--rooms": ("data.rooms", "FOLDER", "impulse responses to train the features of coherence in"),
    "--mixtures": ("mixtures", "FOLDER", "the sound that was separated"),
    "--voice": ("voice", "FILE", "a few seconds of the wanted talker alone"),
    "--anchor": ("anchor", "FILE", "CSV or audio that rises and falls with the wanted source"),
    "--checkpoint": ("checkpoint", "FILE", "a model.ckpt from `sepnet train`, or coherence for the one that ships"),
}
_COMMANDS = {
    "demo": ("train on, separate and score synthetic sound", []),
    "separate": ("split recordings into their sources", ["--checkpoint", "--voice", "--anchor"]),
    "segment": ("find the onsets and segments of recordings", ["--checkpoint"]),
    "train": ("train a model", ["--data", "--noise", "--rooms", "--checkpoint"]),
    "evaluate": ("score a model on seeded mixtures", ["--data", "--noise", "--checkpoint"]),
    "score": ("score the separated files of any tool", ["--mixtures"]),
    "gather": ("put the runs of a sweep into one table", []),
    "check": ("compare every kernel and model on this device with the plain CPU form", []),
}
_TAKE_INPUTS = ("separate", "segment", "gather")
_HYDRA_SWITCHES = {"--multirun": "sweep over comma-separated values", "--resolve": "with --cfg, resolve interpolations"}
_HYDRA_OPTIONS = {
    "--cfg": "print the config (job, hydra or all) and stop",
    "--package": "with --cfg, print this part alone",
    "--config-dir": "a folder of your own configs",
    "--info": "print Hydra's plugins, searchpath or defaults",
}
_SHORT = {"--output": ["-o"], "--multirun": ["-m"], "--cfg": ["-c"], "--package": ["-p"], "--config-dir": ["-cd"]}
_OVERRIDE = re.compile(r"~[\w./@]+|[+~]{0,2}[\w./@]+=.*", re.DOTALL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SepnetError(f"{message}; see `{self.prog} --help`")


def to_hydra(arguments: Sequence[str]) -> tuple[str, list[str]]:
    """The command, and its arguments as Hydra takes them."""
    root, parsers = _parsers()
    if not arguments or arguments[0] not in parsers:
        root.parse_args(arguments)  # prints the help or names the mistake
    command = arguments[0]
    given = vars(parsers[command].parse_intermixed_args(arguments[1:]))

    words = given["words"]
    # A file may be named like an override.
    paths = [word for word in words if os.path.exists(word) or not _is_override(word)]
    overrides = [word for word in words if word not in paths]
    if command == "score" and paths:
        require(len(paths) == 2, f"score takes two paths, ESTIMATES and REFERENCES, not {len(paths)}")
        overrides += [f"estimates={quote(paths.pop(0))}", f"references={quote(paths.pop())}"]
    require(command in _TAKE_INPUTS or not paths, f"'{paths and paths[0]}' is not an override of the form KEY=VALUE")
    if paths:
        overrides.append(f"inputs=[{','.join(map(quote, paths))}]")
    if "--data" in given and not any(word.lstrip("+").startswith("data.root=") for word in overrides):
        given["--data"] = given["--data"] or os.environ.get("SEPNET_DATA")
    overrides += [f"{key}={quote(given[flag])}" for flag, (key, _, _) in _PATHS.items() if given.get(flag)]
    overrides += [f"{key}=true" for key in ("resume", "live") if given.get(key)]
    if given.get("live"):
        overrides.append("hydra.run.dir=.")  # Hydra would make an output folder that stays empty
    if any(word.startswith("checkpoint=") for word in overrides):
        # The checkpoint's model, not the default one, decides which settings exist.
        overrides = [f"++{word}" if word.startswith("model.") else word for word in overrides]

    switches = [flag for flag in _HYDRA_SWITCHES if given[flag]]
    return command, [*switches, *(f"{flag}={given[flag]}" for flag in _HYDRA_OPTIONS if given[flag]), *overrides]


def _is_override(word: str) -> bool:
    return bool(_OVERRIDE.fullmatch(word)) and not word.startswith(("/", "."))


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    root = _Parser(prog="sepnet", description="Separate and segment real recordings.")
    commands = root.add_subparsers(required=True, metavar="COMMAND")
    for command, (purpose, flags) in _COMMANDS.items():
        parser = commands.add_parser(command, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        what = "FILE_OR_FOLDER | OVERRIDE" if command in _TAKE_INPUTS else "OVERRIDE"
        what = "ESTIMATES REFERENCES | OVERRIDE" if command == "score" else what
        parser.add_argument("words", nargs="*", metavar=what, help="overrides are Hydra's, such as seed=1")
        for flag in ["--output", *flags]:
            _, value, purpose = _PATHS[flag]
            parser.add_argument(*_SHORT.get(flag, []), flag, dest=flag, metavar=value, help=purpose)
        if command == "train":
            parser.add_argument("--resume", action="store_true", help="go on from the last finished epoch")
        if command == "separate":
            parser.add_argument("--live", action="store_true", help="from a pipe to the standard output, as it comes")
        hydra = parser.add_argument_group("Hydra")
        for flag, purpose in _HYDRA_SWITCHES.items():
            hydra.add_argument(*_SHORT.get(flag, []), flag, dest=flag, action="store_true", help=purpose)
        for flag, purpose in _HYDRA_OPTIONS.items():
            hydra.add_argument(*_SHORT.get(flag, []), flag, dest=flag, metavar="VALUE", help=purpose)
    return root, dict(commands.choices)
