# The slowest rates at which a stable process leaves the unit cube.
operator: {fractional: 0.5}
exterior: 0
modes: 4
