# The unit cube in `dim` dimensions, with data that are sums of products.
exact: prod(sin(pi * x[i])) + prod(x[i])
boundary: dirichlet
