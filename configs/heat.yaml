# The paper's largest nonlinear heat case: all 480 levels at once, in 16 Parareal blocks.
problem: {equation: heat}
grid: {nx: 64, ny: 64}
time: {end: 1.0, steps: 480}
petsc:
  ts_paradin_window: all
  pc_type: paradin_parareal
  pc_paradin_blocks: 16
