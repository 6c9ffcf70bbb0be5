# A decaying wave carried along a channel: periodic in x, held at zero on one wall, insulated on the other.
problem:
  equation: custom
  parameters: {speed: 1, nu: 0.01}
  domain: {x: [0, 2*pi], y: [0, 1]}
  flux: {x: speed*u}
  viscosity: nu
  exact: exp(-nu*(1 + pi^2/4)*t) * sin(x - speed*t) * sin(pi*y/2)
  boundary:
    x: periodic
    y_min: 0
    y_max: {neumann: 0}
grid: {nx: 96, ny: 24}
time: {end: 2, steps: 400}
