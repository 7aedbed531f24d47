root: null # --data
sources: null # sub-folders, in the order of the outputs; null for the checkpoint's, or else all
noise: null # --noise: a file or folder; mixtures are then of one talker and a noise
talkers: null # in a mixture; null for one with noise and two without
snr: 0 # dB of the first source over each other one; a number or a list
mixtures: 50 # at each SNR
workers: 0 # processes that load training audio
