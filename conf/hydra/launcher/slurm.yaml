# One SLURM array task a job; needs the `slurm` extra. Add your partition and account.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
mem_gb: 16
gpus_per_node: null
array_parallelism: 32
max_num_timeout: 20 # how often a job that runs out of time is saved and requeued
