# TNNs fitted to Monte Carlo samples: the source on the domain, boundary data face by face.
name: tnn
tolerance: null
optimizer: null # the run's own
rank: null
boundary_rank: null
width: null
depth: null
samples: 20000 # in a box; a face gets half as many
adam_steps: 2000
keep_products: false # true leaves sums of products as they are
