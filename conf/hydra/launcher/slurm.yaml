# With --multirun and the `cluster` extra. A job that is pre-empted or out of time goes back into the
# queue, and then resumes.
defaults:
  - submitit_slurm
  - _self_

nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
cpus_per_task: 4
mem_gb: 64
timeout_min: 720
partition: null
signal_delay_s: 120
max_num_timeout: 20
additional_parameters:
  requeue: true
