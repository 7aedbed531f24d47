_target_: sepnet.models.TemporalCoherence
streams: 2 # or auto, for one for each talker and one for the background
channels: learned
iterations: 2
pitch_range: null # [low, high] in Hz, to attend to
focus: 0.5
pretrained: true # false to train from scratch
width: 256
depth: 3
harmonic_depth: 0 # adds a stage that must be trained; see experiment=coherence_long
# The learned channels cannot serve a change to any of these, which therefore gets those of coherence_untrained.
sample_rate: 16000
window: 0.064
hop: 0.016
scales: [1, 2, 4, 8] # with channels=cortical
rates: [8, 16]
band_pass: false
pitch: true
pull: 0.0003
inertia: 0.01
spatial: false
