# Two lumps of heat level out in an insulated unit cube.
initial: prod(1 + cos(pi * x[i]) / 2) + prod(exp(x[i] - 0.5))
time: 0.1
boundary: neumann
