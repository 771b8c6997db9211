# The density of a chain of Ornstein-Uhlenbeck processes, each pulled along by the next.
domain: [-5, 5]
operator:
  - {laplacian: 0.5}
  - {transport: "-x[i] + 0.4 * (i < d) * x[i+1]"}
boundary: neumann
initial: prod(exp(-(x[i] - 1)^2) / sqrt(pi))
time: 1
