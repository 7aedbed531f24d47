# @package _global_
# The first talker 6 dB under, level with, and 6 dB over the second.
data:
  snr: [-6, 0, 6]
