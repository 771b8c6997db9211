# @package _global_
# The sizes that the four surrogate scans start from.
task: fit_source
dim: 5
surrogate:
  rank: 60
  depth: 2
  width: 100
