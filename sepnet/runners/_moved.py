"""Released import paths under `sepnet.runners` whose code lives in other packages."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released module, and the modules that hold its names.
HOMES = {
    "batch": ["inference.batch"],
    "checkpoint": ["store.checkpoint"],
    "competitive": ["training.competitive"],
    "datasets": ["data.from_config", "evaluation.mixtures", "config_values"],
    "em": ["training.expectation_maximisation"],
    "evaluate_boundaries": ["evaluation.boundaries"],
    "examples": ["evaluation.examples"],
    "gradient": ["training.gradient_descent"],
    "inference": ["inference.chunks", "inference.pieces"],
    "journal": ["evaluation.journal"],
    "learner": ["training.base"],
    "memory": ["training.source_template"],
    "muon": ["training.muon"],
    "ranks": ["training.ranks"],
    "registry": ["store.registry", "config_values"],
    "scorer": ["evaluation.scorer"],
    "setup": ["store.run_config", "inference.devices"],
    "stitching": ["inference.roster"],
    "trainer": ["training.lightning_setup"],
    "treble": ["inference.high_band"],
    "trial": ["evaluation.known_mixture"],
}
_PACKAGE = "sepnet.runners"


class _Finder(MetaPathFinder, Loader):
    """Builds each module when it is first imported, since most of them would load Lightning."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        return ModuleSpec(name, self) if package == _PACKAGE and module in HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.rpartition(".")[2]
        for home in HOMES[name]:
            contents = vars(import_module(f"sepnet.{home}"))
            vars(module).update({key: value for key, value in contents.items() if not key.startswith("__")})
        if name == "memory":
            vars(module)["MemoryLearner"] = module.TemplateLearner
        if name == "evaluate_boundaries":
            build_trainer = import_module("sepnet.training.lightning_setup").build_trainer
            vars(module)["run"] = lambda config, model: module.evaluate_segmenter(config, model, build_trainer(config))


def install() -> None:
    sys.meta_path.append(_Finder())
