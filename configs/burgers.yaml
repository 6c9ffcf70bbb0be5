# The paper's largest viscous Burgers case: a shock that crosses the square diagonally.
problem: {equation: burgers}
grid: {nx: 81, ny: 81}
time: {end: 1.0, steps: 480}
petsc:
  ts_paradin_guess_coarsening: 3
