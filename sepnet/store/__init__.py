"""Models by name, checkpoints, and the record of a run."""
