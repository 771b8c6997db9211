# Sums of products as they are, and other formulas by cross approximation.
name: auto
tolerance: null # a hundredth of the solution's
# Tables are always fitted by a TNN, and these keys are for them.
optimizer: null # the run's own
rank: null
boundary_rank: null
width: null
depth: null
