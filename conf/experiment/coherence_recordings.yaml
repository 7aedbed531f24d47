# @package _global_
# For train, with --data, --noise, --rooms and --checkpoint: the recipe of the shipped weights. Its scenes have faint and
# loud noise, talkers up to 15 dB apart, turns and rooms.
defaults:
  - override /model: coherence

trainer:
  precision: bf16-mixed
  accumulate_grad_batches: 2 # on two devices, set it to 1 and halve training.steps, and the run is the same
  check_val_every_n_epoch: 5
training:
  epochs: 170
  steps: 200
  batch_size: 12
  segment: 3.2
  lengths: [1, 2, 1, 0.5, 1, 3]
  learning_rate: 0.0015
  fine_tuning: 1.0
  weight_decay: 0.05
  validation_batches: 36
  augmentation:
    gain: 3.75
    speed: 0.14
    colour: 3.5
    snr: [-7, 25]
    turns: 0.25
    rooms: 0.5
    bands: 0.15
  scenes:
    one_talker: 0.04
    two_talkers: 0.4
    three_talkers: 0.1
    four_talkers: 0.01
    one_in_noise: 0.215
    two_in_noise: 0.14
    three_in_noise: 0.015
    noise: 0.04
    tones: 0.025
    synthetic_voices: 0.02
  favour:
    ls*: 4
    sc*: 0.4
    music_*: 3
    crowd_*: 4
    home_room_tone*: 2
    home_baby*: 2
    animal_*: 2
    street_*: 3
    nature_*: 0.5
