# The settings in section 5 of Cai and Shi's paper, which experiment/paper.yaml looks up.
tensor:
  problems: [dirichlet_tensor, neumann_tensor]
  always: {depth: 3, points: 16, source_rank: null, boundary_rank: null}
  columns: [dim, delta, rank, width, subintervals, adam_steps]
  rows:
    - [3, 0.2, 40, 150, 40, 3000]
    - [3, 0.1, 40, 150, 40, 3000]
    - [3, 0.05, 40, 150, 64, 5000]
    - [3, 0.025, 40, 150, 128, 5000]
    - [5, 0.2, 40, 200, 40, 3000]
    - [5, 0.1, 40, 200, 40, 3000]
    - [5, 0.05, 40, 200, 64, 5000]
    - [5, 0.025, 40, 200, 128, 5000]
    - [10, 0.2, 60, 200, 40, 3000]
    - [10, 0.1, 60, 200, 40, 3000]
    - [10, 0.05, 60, 200, 64, 6000]
    - [10, 0.025, 60, 200, 128, 6000]
    - [20, 0.2, 80, 250, 40, 3000]
    - [20, 0.1, 80, 250, 40, 3000]
    - [20, 0.05, 80, 250, 64, 6000]
    - [20, 0.025, 80, 250, 128, 6000]

# The non-tensor problems; d = 10 shares the rows of d = 20. The paper gives no step count for them,
# and no sizes for the L-shapes, which take the rows of d = 3.
other:
  always: {points: 20, adam_steps: 6000}
  columns: [dim, delta, rank, depth, width, subintervals, source_rank, boundary_rank]
  rows:
    - [3, 0.2, 30, 2, 80, 40, 30, 20]
    - [3, 0.1, 30, 2, 80, 80, 30, 20]
    - [3, 0.05, 30, 2, 80, 160, 30, 20]
    - [3, 0.025, 40, 2, 80, 320, 30, 20]
    - [5, 0.2, 50, 2, 100, 40, 50, 30]
    - [5, 0.1, 50, 2, 100, 80, 50, 30]
    - [5, 0.05, 50, 2, 100, 160, 50, 30]
    - [5, 0.025, 50, 2, 100, 320, 50, 30]
    - [20, 0.2, 80, 3, 120, 40, 80, 60]
    - [20, 0.1, 80, 3, 120, 80, 80, 60]
    - [20, 0.05, 80, 3, 120, 160, 80, 60]
    - [20, 0.025, 80, 3, 120, 320, 80, 60]
