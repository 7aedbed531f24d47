"""Every benchmark. Run it on an idle machine; set SEPNET_DEVICE=cuda for a GPU."""

from experiments.benchmarks import coherence, fhmm, frontend
from experiments.harness import main

PARTS = {
    "gammatone": frontend.gammatone,
    "em": fhmm.em_pass,
    "search": fhmm.search,
    "auditory": coherence.auditory,
    "npca": coherence.npca,
}

if __name__ == "__main__":
    main(__doc__, PARTS, "benchmarks")
