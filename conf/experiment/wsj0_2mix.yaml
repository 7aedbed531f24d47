# @package _global_
# For evaluate, with --data wsj0-2mix: the test mixtures at 8 kHz, cut to the shorter talker.
data:
  subset: [wav8k, min]
metrics: [si_sdri, sdr, stoi]
