"""What each model asks of a GPU. It needs none."""

from collections.abc import Iterator

from testbed.bench import Bench, Row
from testbed.launches import MODELS, run_on_pretend_gpu


def launches(bench: Bench) -> Iterator[Row]:
    for name in MODELS:
        short, long, many = (run_on_pretend_gpu(name, *size) for size in ((2, 3), (2, 13), (6, 13)))
        yield {
            "model": name,
            "launches for 3 s": short["launches"],
            "for each further second": round((long["launches"] - short["launches"]) / 10),
            "for each further item": round((many["launches"] - long["launches"]) / 4),
            "host reads": many["reads"],
        }
