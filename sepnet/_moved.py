"""Keeps every released import path and name working. sepnet itself uses only the new ones."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from operator import attrgetter
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A released module under `sepnet` and the modules that hold its names, or a `module:name` and what it has become.
MOVED = {
    "compiling": "runtime.compiling",
    "config_values": "config.values",
    "conversion": "validation.conversion",
    "errors": "validation.errors",
    "limits": "validation.limits",
    "overrides": "config.overrides",
    "precision": "runtime.precision",
    "quoting": "config.quoting",
    "torchaudio_check": "runtime.torchaudio_check",
    "data.anchors": "data.labels.anchors",
    "data.audio": "data.audio.files",
    "data.corpus": "data.corpora.layouts",
    "data.decoding": "data.audio.decoding data.audio.recognising",
    "data.download": "data.corpora.download",
    "data.dynamic": "data.scenes.dynamic",
    "data.effects": "data.scenes.effects",
    "data.from_config": "data.corpora.from_config",
    "data.headers": "data.audio.headers",
    "data.headers:judge": "data.audio.headers:check_claim",
    "data.label_columns": "data.labels.columns",
    "data.labelled": "data.corpora.labelled data.scenes.labelled_clips",
    "data.labels": "data.labels.boundaries",
    "data.mixing": "data.scenes.mixing",
    "data.pairing": "data.corpora.pairing",
    "data.premixed": "data.corpora.premixed",
    "data.random_sounds": "data.scenes.random_sounds",
    "data.resampling": "data.audio.resampling",
    "data.scenes": "data.scenes.random_scenes",
    "data.sound_cache": "data.audio.cache",
    "data.spatial": "data.scenes.spatial",
    "data.synthetic": "data.scenes.synthetic",
    "data.tables": "data.labels.tables",
    "data.textgrid": "data.labels.textgrid",
    "inference.ahead": "inference.prefetch",
    "inference.ahead:ahead": "inference.prefetch:prefetch",
    "inference.casting": "inference.diarization.clustering",
    "inference.chunks:Piece": "inference.chunks:SeparatedChunk",
    "inference.chunks:plan_places": "inference.chunks:plan_outputs",
    "inference.chunks:separate_piece": "inference.single_call:separate_chunk",
    "inference.findings": "inference.source_summary",
    "inference.findings:Findings": "inference.source_summary:SourceSummary",
    "inference.pieces": "inference.single_call",
    "inference.pieces:separate_piece": "inference.single_call:separate_chunk",
    "inference.roster": "inference.permutation_alignment",
    "inference.roster:Roster": "inference.permutation_alignment:PermutationAligner",
    "inference.roster:cheapest_places": "inference.permutation_alignment:cheapest_assignment",
    "inference.shelf": "inference.disk_list",
    "inference.shelf:Shelf": "inference.disk_list:DiskList",
    "kernels.dispatch:use_backend": "kernels.backend:use_backend",
    "models.binaural.locating": "models.binaural.masks",
    "models.coherence.coincidence": "kernels.coincidence",
    "models.coherence.judge": "models.coherence.source_counting",
    "models.coherence.judge:UnitJudge": "models.coherence.source_counting:SourceCounter",
    "models.coherence.lbfgs": "kernels.lbfgs",
    "models.onsets.hindsight": "models.onsets.background_gate",
    "models.onsets.model": "models.onsets.results",
    "runners.batch": "inference.batch",
    "runners.checkpoint": "store.checkpoint",
    "runners.competitive": "training.competitive",
    "runners.datasets": "data.corpora.from_config evaluation.mixtures config.values",
    "runners.em": "training.expectation_maximisation",
    "runners.evaluate_boundaries": "evaluation.boundaries",
    "runners.evaluate_boundaries:run": "runners.evaluate:evaluate_boundaries",
    "runners.examples": "evaluation.examples",
    "runners.gradient": "training.gradient_descent",
    "runners.inference": "inference.chunks inference.pieces",
    "runners.inference:Piece": "inference.chunks:SeparatedChunk",
    "runners.journal": "evaluation.journal",
    "runners.learner": "training.base",
    "runners.memory": "training.source_template",
    "runners.memory:MemoryLearner": "training.source_template:TemplateLearner",
    "runners.muon": "training.muon",
    "runners.ranks": "training.ranks",
    "runners.registry": "store.registry config.values",
    "runners.scorer": "evaluation.scorer",
    "runners.setup": "store.run_config inference.devices",
    "runners.stitching": "inference.roster",
    "runners.trainer": "training.lightning_setup",
    "runners.treble": "inference.high_band",
    "runners.trial": "evaluation.known_mixture",
}
_PATHS = {f"sepnet.{old}": new for old, new in MOVED.items()}


def former_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that is still there, for the names and modules that have left it."""
    return partial(_find, module)


def former_name(name: str) -> Any:
    """In a class, the released name of the attribute that is now called `name`."""
    return property(attrgetter(name))


def install() -> None:
    sys.meta_path.append(_Finder())


class _Finder(MetaPathFinder, Loader):
    """Builds a module that is gone when it is first imported, since many of them would load Lightning."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_contents(module.__name__))


def _find(module: str, name: str) -> Any:
    if f"{module}.{name}" in _PATHS:
        return import_module(f"{module}.{name}")
    # Importing the homes for a name that is merely one of the package's own modules would make a circle.
    is_foreign = name.startswith("__") or (hasattr(sys.modules[module], "__path__") and find_spec(f"{module}.{name}"))
    if is_foreign or name not in (contents := _contents(module)):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return contents[name]


def _contents(module: str) -> dict[str, Any]:
    contents: dict[str, Any] = {}
    for home in _PATHS.get(module, "").split():
        contents |= vars(import_module(f"sepnet.{home}"))
    for old, new in _PATHS.items():
        if old.startswith(f"{module}:"):
            contents[old.partition(":")[2]] = resolve_name(f"sepnet.{new}")
    return {name: value for name, value in contents.items() if not name.startswith("__")}
