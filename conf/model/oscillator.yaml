_target_: sepnet.models.OscillatorNetwork
sample_rate: 8000
streams: 2
image: auto
channels: 128
bandwidth: 0.5
bins: 50
window: 0.032
hop: 0.016
envelopes_from: null # the number of a channel; null for that at about 1.9 kHz
continuity: true
step: 0.1
inhibition: 0.005
first_coupling: 0.25
first_selectivity: 1.0
first_duration: 40.0
second_coupling: 1.5
second_selectivity: 30.0
second_duration: 230.0
groups: 6
mask: soft
normalise: false
seed: 0
map_range: 12.0 # with continuity=false
emphasis: 0.0 # likewise
