# For models that learn by gradient descent.
epochs: 40 # with trainer.max_time, as many as fit
steps: 100 # in an epoch
batch_size: 16 # on each device
segment: 1.28 # seconds
order: auto # fixed, pit (permutation-invariant), or auto: fixed where the sources are named
optimiser: muon # or adamw
learning_rate: 0.004
weight_decay: 0.05
gradient_clip: 20.0
validation_batches: 2
augmentation:
  gain: 2.5 # dB either way, for each talker
  speed: 0.0 # a share, either way
  colour: 0.0 # dB of a random equaliser
  snr: [-5, 8] # dB over the noise
