"""Run a model on audio of any rate and length."""

from sepnet._moved import former_names

__getattr__ = former_names(__name__)
