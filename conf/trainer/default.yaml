# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
max_time: null # DD:HH:MM:SS
max_epochs: null # null for what the model asks for
