# Logistic growth in an insulated cube, with the data of Boussange et al. (arXiv 2205.03672).
domain: [-0.5, 0.5]
operator: {laplacian: 0.005}
exterior: insulated
source: u * (1 - u)
initial: exp(-sum(x[i]^2) / 4)
time: 1
probes: [centre]
