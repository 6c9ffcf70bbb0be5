# The paper's largest nonlinear heat case: all 480 levels at once, in 16 Parareal blocks.
problem: {equation: heat}
grid: {nx: 64, ny: 64}
time: {end: 1.0, steps: 480}
petsc:
  ts_paradin_window: all
  pc_type: paradin_parareal
  pc_paradin_blocks: 16
  ksp_type: parareal  # plain iterations, which store no Krylov vectors
  ts_paradin_jacobian_stride: 10  # ten levels share an LU and a time group; lower it past 48 groups
  ts_paradin_guess: increment
  snes_rtol: 1e-3  # the guess is so good that this leaves four digits of the error as they are
