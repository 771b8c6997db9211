# The mean time that a stable process needs to leave the unit cube.
operator: {fractional: 0.5}
exterior: 0
source: 1
