"""Audio files, labels, corpora and scenes. Each of these packages imports only those before it."""

from sepnet._moved import former_names

__getattr__ = former_names(__name__)
