# Allen-Cahn: a star-shaped patch of one phase rounds off and shrinks, between walls that let nothing through.
problem:
  equation: custom
  parameters: {width: 0.03}
  domain: {x: [-1, 1], y: [-1, 1]}
  viscosity: width^2
  source: u - u^3
  initial: tanh((0.55 + 0.15*cos(5*atan2(y, x)) - sqrt(x^2 + y^2)) / (sqrt(2)*width))
  boundary: neumann
grid: {nx: 64, ny: 64}
time: {end: 20, steps: 200}
