# @package _global_
# Errors against delta. dim=null is d = 3 on the cube, and the only job of an L-shape.
skip_other_dims: true
logging:
  share: 0.3 # this study wants the residual's history

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: dirichlet_tensor,neumann_tensor,dirichlet_nontensor,neumann_nontensor,lshape_2d,lshape_3d
      dim: null,5,10,20
      delta: 0.2,0.1,0.05,0.025
