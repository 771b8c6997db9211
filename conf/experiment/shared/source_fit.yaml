# @package _global_
# The sizes that the four surrogate scans start from.
task: fit_source
dim: 5
surrogate:
  tolerance: 1.0e-5 # out of reach for most rows, so each fit goes on until it levels off
  rank: 60
  depth: 2
  width: 100
