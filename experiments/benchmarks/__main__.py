"""Every benchmark. Run it on an idle machine; set SEPNET_DEVICE=cuda for a GPU."""

from experiments.benchmarks import coherence, fhmm, frontend, models, neurons
from experiments.harness import main

PARTS = {
    "gammatone": frontend.gammatone,
    "em": fhmm.em_pass,
    "search": fhmm.search,
    "auditory": coherence.auditory,
    "npca": coherence.npca,
    "layers": neurons.layers,
    "limits": neurons.limits,
    "growth": models.growth,
    "commands": models.commands,
}

if __name__ == "__main__":
    main(__doc__, PARTS, "benchmarks")
