"""Every benchmark. Run it on an idle machine; set SEPNET_DEVICE=cuda for a GPU."""

from collections.abc import Iterator

from experiments.benchmarks import coherence, fhmm, frontend, launches, models, neurons, release
from experiments.harness import main
from testbed.bench import Bench, Row

PEERS = frontend.gammatone, coherence.auditory, fhmm.em, fhmm.search, coherence.npca, neurons.layers, neurons.training
MODELS = models.growth, models.commands, release.release, launches.launches


def peers(bench: Bench) -> Iterator[Row]:
    """The rows of all the `PEERS`, each of which is also a part."""
    for part in PEERS:
        yield from part(bench)


if __name__ == "__main__":
    main(__doc__, (peers, neurons.gradients, neurons.limits, *MODELS), "benchmarks", PEERS)
