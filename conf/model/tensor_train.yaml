# A product of one network's matrices per axis.
# A rank or width that is given stays fixed; null is chosen from the problem, and may grow.
name: tensor_train
features: auto # or sine, or polynomial
rank: null
max_rank: null
width: null
depth: null
