# Gray-Scott: v feeds on u, and a seeded patch of it splits into spots. The tolerances choose the steps.
problem:
  equation: custom
  parameters: {feed: 0.024, kill: 0.06}
  domain: {x: [-0.75, 0.75], y: [-0.75, 0.75]}
  boundary: periodic
  fields:
    u:
      viscosity: 8e-5
      source: -u*v^2 + feed*(1 - u)
      initial: 1 - 0.5*exp(-80*((x + 0.05)^2 + (y + 0.02)^2))
    v:
      viscosity: 4e-5
      source: u*v^2 - (feed + kill)*v
      initial: 0.25*exp(-80*((x - 0.05)^2 + (y - 0.02)^2))
grid: {nx: 96, ny: 96}
time: {end: 1000, rtol: 1e-4, atol: 1e-6}
