"""Run a model on audio of any rate and length."""
