# The mean time that a stable process needs to leave the unit disc: (2/π) √(1 − x² − y²).
domain: [[[-1, 1], [-1, 1]]]
inside: x^2 + y^2 < 1
operator: {fractional: 0.5}
exterior: 0
source: 1
exact: 2 / pi * sqrt(max(1 - x^2 - y^2, 0))
