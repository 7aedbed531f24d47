# @package _global_
# With --noise: one talker at three SNRs.
data:
  talkers: 1
  snr: [-5, 0, 5]
  mixtures: 24
