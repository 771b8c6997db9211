# The paper's optimizer: Adam and then L-BFGS, on all weights.
name: adam_lbfgs
adam_steps: 6000
learning_rate: 3.0e-3
lbfgs_steps: 10
lbfgs_iterations: 100 # in each step
