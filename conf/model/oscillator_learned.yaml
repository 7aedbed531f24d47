_target_: sepnet.models.LearnedOscillators
streams: 2 # or auto, for one for each talker and one for the background
coupling: 2.25 # 0 cuts the links
selectivity: 21.0
inhibition: 0.83 # 0 removes the global controller
zeta: 0.38
seed: 0
pitch_range: null # [low, high] in Hz, to attend to
focus: 0.5
pretrained: true
width: 256
depth: 3
harmonic_depth: 0 # adds a stage that must be trained; see experiment=coherence_long
spatial: false
