_target_: sepnet.models.TemporalCoherence
sample_rate: 16000
streams: 2
channels: fourier
window: 0.064
hop: 0.016
scales: [1, 2, 4, 8] # with channels=cortical
rates: [8, 16]
band_pass: false
pitch: true
iterations: 2
pull: 0.0003
inertia: 0.01
pitch_range: null # [low, high] in Hz, to attend to
focus: 0.5
spatial: false
