# The mean time that a stable process needs to leave the unit square without its upper right quarter.
domain:
  - [[0, 1], [0, 0.5]]
  - [[0, 0.5], [0.5, 1]]
operator: {fractional: 0.5}
exterior: 0
source: 1
