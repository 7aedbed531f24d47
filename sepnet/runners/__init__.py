"""One module for each command: a config in, files out."""

from sepnet.runners import _moved

_moved.install()
