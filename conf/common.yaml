# Shared by every command.
seed: 0
progress: true

hydra:
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  # Each run writes its own resolved config.yaml instead.
  output_subdir: null
