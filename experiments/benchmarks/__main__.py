"""Every benchmark. Run it on an idle machine; set SEPNET_DEVICE=cuda for a GPU."""

from experiments.benchmarks import coherence, fhmm, frontend, launches, models, neurons, release
from experiments.harness import main

PEERS = frontend.gammatone, fhmm.em, fhmm.search, coherence.auditory, coherence.npca, neurons.layers
MODELS = models.growth, models.commands, release.release, launches.launches
PARTS = *PEERS, neurons.gradients, neurons.training, neurons.limits, *MODELS

if __name__ == "__main__":
    main(__doc__, PARTS, "benchmarks")
