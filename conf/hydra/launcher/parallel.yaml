# Several jobs at once on this machine; needs the `joblib` extra.
# joblib gives each worker cores/n_jobs threads, and the workers share out the GPUs.
defaults:
  - joblib

n_jobs: -1 # one a core; with GPUs, set it to their number
batch_size: 1
