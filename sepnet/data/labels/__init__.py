"""Read and write what is said about a recording: boundaries, turns and side signals."""

from sepnet._moved import former_names

__getattr__ = former_names(__name__)
