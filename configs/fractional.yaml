# Nonlinear fractional diffusion. Its Jacobians are dense, and its error comes from the time steps alone.
problem:
  equation: fractional
  parameters: {order: 0.5, kappa: 0.01, beta: 1}
grid: {nx: 256}
time: {end: 1.0, steps: 240}
