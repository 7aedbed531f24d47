# @package _global_
# For evaluate, with --data Libri2Mix: the clean test mixtures at 8 kHz, cut to the shorter talker, as papers report them.
data:
  subset: [wav8k, min]
  mix: mix_clean
metrics: [si_sdri, sdr, stoi]
