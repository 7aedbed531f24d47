# @package _global_
# For train: augment the voices, so that masknet holds for talkers and microphones that it has not heard.
defaults:
  - override /model: masknet

training:
  augmentation:
    speed: 0.16
    colour: 5.0
