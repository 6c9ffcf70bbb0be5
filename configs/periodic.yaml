# The daily swing of temperature in a wall that radiates, with no run through the days that it takes to settle.
problem:
  equation: custom
  viscosity: 0.05
  source: -0.1*u^3
  initial: 1
  boundary:
    x_min: 1 + 0.5*sin(2*pi*t)
    x_max: {neumann: 0}
grid: {nx: 64}
time: {end: 1, steps: 96, periodic: true}
