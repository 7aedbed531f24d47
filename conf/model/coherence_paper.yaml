_target_: sepnet.models.TemporalCoherence
sample_rate: 16000
streams: 2
channels: cortical
window: 0.064
hop: 0.0125
scales: [1, 2, 4, 8]
rates: [2, 2.83, 4, 5.66, 8, 11.31, 16, 22.63, 32]
band_pass: true
pitch: true
iterations: 2
pull: 0.4
inertia: 0.3
pitch_range: null
focus: 1.0
spatial: false
causal_start: false
