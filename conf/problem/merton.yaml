# A European put of strike 50 under Merton's jump diffusion: x is log(price / 50), and t the years to expiry.
# The volatility is 0.25 and the interest 0.03. Every other year x jumps, by -0.2 on average, with deviation 0.3.
domain: [[[-2.5, 2.5]]]
operator:
  - {laplacian: 0.25^2 / 2}
  - {advection: 0.25^2 / 2 - 0.03 + 0.5 * (exp(-0.2 + 0.3^2 / 2) - 1)}
  - {gaussian: 0.3, shift: 0.2, weight: 0.5}
reaction: 0.03
exterior: 50 * max(exp(-0.03 * t) - exp(x), 0)
initial: 50 * max(1 - exp(x), 0)
time: 1
probes: [[0]]
