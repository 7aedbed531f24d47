# For models that learn by gradient descent.
epochs: 40 # with trainer.max_time, as many as fit
steps: 100 # in an epoch
batch_size: 16 # on each device
segment: 1.28 # seconds
order: auto # fixed, pit (permutation-invariant), or auto: fixed where the sources are named
optimiser: muon # or adamw
learning_rate: 0.004
fine_tuning: 0.1 # scales the learning rate of a model that is already trained
weight_decay: 0.05
gradient_clip: 20.0
validation_batches: 8 # with fewer, chance picks the best model
augmentation:
  gain: 2.5 # dB either way, for each talker
  speed: 0.0 # a share, either way
  colour: 0.0 # dB of a random equaliser
  snr: [-5, 8] # dB over the noise
  # The rest is for the features of coherence: shares of the scenes.
  turns: 0.2 # in which talkers take turns
  rooms: 0.15 # that reverberate, given --rooms
  bands: 0.15 # that have a narrow band
  codecs: 0.25 # of the narrow ones, that pass a codec
part: features # or voiceprint, which needs a teacher; see experiment=coherence_voiceprint
teacher: null # for the voiceprint: Resemblyzer's pretrained.pt, or its folder; null for that of the installed package
voices: 32768 # that the teacher labels; each takes 60 kB in the output folder
scenes: # how often each kind is drawn
  one_talker: 0.05
  two_talkers: 0.6
  three_talkers: 0.1
  four_talkers: 0.01
  one_in_noise: 0.17
  two_in_noise: 0.03
  three_in_noise: 0.01
  noise: 0.005
  tones: 0.025
  synthetic_voices: 0.02
favour: {} # how many times as often to draw some talkers or noises, such as {"ls*": 2}
lengths: [1, 0.5, 1, 2] # of the scenes of successive batches, as multiples of the segment
readout_step: 0.03 # for onset models, the share of the learning rate for their last layer; dense labels bear 1
labelled: # for onset models, which hear each recording as it is and in altered copies
  copies: 2
  speed: 0.12 # a share, either way
  colour: 4.0 # dB of a random equaliser
  snr: [0, 35] # dB over hiss, or over --noise
  alone: 0.08 # the share of the copies that are hiss alone
