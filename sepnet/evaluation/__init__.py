"""Score models on sound whose parts are known."""
