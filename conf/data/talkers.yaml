root: null # --data
sources: null # sub-folders, in the order of the outputs; null for the checkpoint's, or else all
noise: null # --noise: a file or folder; mixtures are then of one talker and a noise
rooms: null # --rooms: a folder of impulse responses, for training the features of coherence
talkers: null # in a mixture; null for one with noise and two without
snr: 0 # dB of the first source over each other one; a number or a list
lags_ms: null # one for each source makes the mixtures stereo; for binaural, null is [0.5, -0.5, 0]
mixtures: null # at each SNR; null for 50, or all of a premixed corpus
mix: null # the folder of a premixed corpus, such as mix_both; null for the clean one
subset: null # of a premixed corpus, by its folders, such as [wav8k, min, train-100, train-360]
download: null # cmu_arctic fetches the sources into the root first
workers: 0 # processes that load training audio
