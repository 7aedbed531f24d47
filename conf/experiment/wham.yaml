# @package _global_
# For evaluate, with --data WHAM!'s root: two talkers in noise, at 8 kHz, cut to the shorter talker.
data:
  subset: [wav8k, min]
  mix: mix_both
metrics: [si_sdri, sdr, stoi]
