"""Every benchmark. Run it on an idle machine; set SEPNET_DEVICE=cuda for a GPU."""

from experiments.benchmarks import coherence, fhmm, frontend, launches, models, neurons
from experiments.harness import main

PEERS = frontend.gammatone, fhmm.em, fhmm.search, coherence.auditory, coherence.npca, neurons.layers
PARTS = *PEERS, neurons.gradients, neurons.training, neurons.limits, models.growth, models.commands, launches.launches

if __name__ == "__main__":
    main(__doc__, PARTS, "benchmarks")
