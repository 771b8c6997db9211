# The unit cube in `dim` dimensions. The index wraps around: x[d+1] is x1.
exact: exp(sum(x[i] * x[i+1]) / d)
boundary: dirichlet
