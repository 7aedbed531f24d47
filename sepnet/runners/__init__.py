"""One module for each command: a config in, files out."""
