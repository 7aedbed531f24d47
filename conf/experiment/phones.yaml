# @package _global_
# For evaluate: phone boundaries within 20 ms.
defaults:
  - override /model: onsets_speech

tolerance: 0.02
