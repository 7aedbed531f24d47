"""Run a command, and end a user's mistake with one line."""

import os
import signal
import sys
import threading
from collections.abc import Sequence

from sepnet.cli.arguments import to_hydra
from sepnet.cli.messages import explain
from sepnet.validation.errors import NO_ROOM

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status. Set `SEPNET_DEBUG=1` to see tracebacks."""
    if arguments is None:
        _own_the_process()
    try:
        command, passed_on = to_hydra(sys.argv[1:] if arguments is None else arguments)
        from sepnet.cli.application import launch  # after --help has had its turn

        launch(command, passed_on)
    except KeyboardInterrupt:
        print("sepnet: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit
            raise
        print("sepnet: interrupted; `train --resume` or the same `evaluate` goes on from here", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        message = explain(error)
        if message is None or os.environ.get("SEPNET_DEBUG"):
            raise
        print(f"sepnet: error: {message}", file=sys.stderr)
        return 1
    return 0


def _own_the_process() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # `kill` then cleans up as Ctrl-C does
    usual = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's thread hands a full disk on to ours, which says it in one line.
        if getattr(failure.exc_value, "errno", None) not in NO_ROOM:
            usual(failure)

    threading.excepthook = report
