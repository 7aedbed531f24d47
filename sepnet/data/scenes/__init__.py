"""Make sound whose parts are known: mixtures, rooms, backgrounds and synthetic sources."""

from sepnet._moved import former_names

__getattr__ = former_names(__name__)
