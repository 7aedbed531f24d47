# @package _global_
# For evaluate, with --data the folder that holds VoiceBank-DEMAND's noisy_testset_wav and clean_testset_wav.
data:
  mix: noisy_testset_wav
metrics: [si_sdr, si_sdri, pesq_wideband, stoi]
