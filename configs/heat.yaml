# The paper's largest nonlinear heat case. heat-parareal.yaml has the paper's own solver settings.
problem: {equation: heat}
grid: {nx: 64, ny: 64}
time: {end: 1.0, steps: 480}
petsc:
  snes_rtol: 1e-3  # this leaves four digits of the error as they are
