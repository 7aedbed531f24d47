"""What the tests and the experiments share: scenes, stimuli, scoring and peers. It is not installed."""
