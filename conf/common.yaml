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
  hydra_logging: # warnings are plain lines, and stay out of the standard output
    formatters:
      simple:
        format: "%(message)s"
    handlers:
      console:
        stream: ext://sys.stderr
