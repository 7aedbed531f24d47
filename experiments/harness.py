"""What the experiments share: their arguments and their tables."""

import argparse
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import sepnet
from sepnet.data.files import write_json
from sepnet.report.tables import table
from testbed.bench import Bench, Row
from testbed.manual import publish

Part = Callable[[Bench], Iterable[Row]]


def main(description: str | None, functions: Iterable[Part], name: str, on_request: Iterable[Part] = ()) -> None:
    """Run the chosen parts of an experiment; print each one's table and keep it as JSON."""
    usual = {function.__name__: function for function in functions}
    parts = usual | {function.__name__: function for function in on_request}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; without any, the whole experiment")
    parser.add_argument("--data", type=Path, default=os.environ.get("SEPNET_DATA"), help="see docs/data.md")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/experiments"))
    parser.add_argument("--tuning", action="store_true", help="use the tuning split, not the test split")
    parser.add_argument("--limit", type=int, help="at most this many mixtures a condition")
    parser.add_argument("--publish", action="store_true", help="also write each table into its page of the manual")
    arguments = parser.parse_args()
    if arguments.publish and (arguments.tuning or arguments.limit or "SEPNET_CHECKPOINT" in os.environ):
        parser.error("--publish takes the whole test split and the weights that ship")
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    bench = Bench(arguments.data or Path("no --data given"), arguments.output, arguments.tuning, arguments.limit)
    for part in arguments.parts or usual:
        try:
            rows = list(parts[part](bench))
        except sepnet.SepnetError as error:
            parser.exit(1, f"{part}: {error}\n")
        write_json(bench.output / name / f"{part}.json", rows)
        print(f"\n## {part}\n\n{table(rows)}", flush=True)
        if arguments.publish:
            publish(f"{name} {part}", rows)
