# The TNN for the paper's steady problems up to dimension 50, and the tensor train for all others.
# A rank or width that is given stays fixed; null is chosen from the problem, and may grow.
name: auto
features: auto # or sine, or polynomial
rank: null
max_rank: null
width: null
depth: null
