# @package _global_
# For train: download a man and a woman from CMU ARCTIC into --data, and learn to separate them.
data:
  download: cmu_arctic
  sources: [bdl, slt]
