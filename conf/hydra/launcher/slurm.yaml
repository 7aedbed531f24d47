# With --multirun and the `cluster` extra. A job that is pre-empted or out of time goes back into the
# queue, and then resumes.
defaults:
  - submitit_slurm
  - _self_

# Each job's own `trainer` decides; a job on the CPU asks for no GPU. With trainer.devices=auto or -1 a job uses
# all that it gets, which is one GPU unless you set gpus_per_node.
nodes: ${oc.select:trainer.num_nodes,1}
tasks_per_node: ${sepnet.tasks:${oc.select:trainer.devices,1}}
gpus_per_node: ${sepnet.gpus:${oc.select:trainer.devices,1}}
cpus_per_task: ${sepnet.cores:${oc.select:data.workers,0}} # for each rank, 4 or one more than its workers
mem_gb: 64
timeout_min: 720
partition: null
signal_delay_s: 120
max_num_timeout: 20
additional_parameters:
  requeue: true
