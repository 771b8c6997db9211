# The unit cube in `dim` dimensions, with data that are sums of products.
exact: prod(cos(pi * x[i])) + prod(x[i])
reaction: 1
boundary: neumann
