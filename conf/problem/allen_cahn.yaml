# The Allen-Cahn benchmark of the deep BSDE method, which asks for u at the centre with dim=100.
domain: [-4, 4]
operator: {laplacian: 1}
exterior: insulated
source: u - u^3
initial: 1 / (2 + 0.4 * sum(x[i]^2))
time: 0.3
probes: [centre]
