_target_: sepnet.models.Oracle
sample_rate: 16000
mask: binary # or ratio
frontend: stft # or gammatone
window: 0.032
hop: 0.008
channels: 128
spacing: erb
