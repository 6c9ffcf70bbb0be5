# A sound wave crossing a periodic box: pressure p and velocity (u, v), by the implicit midpoint rule.
problem:
  equation: custom
  parameters: {k: 2*pi, w: sqrt(2)*k}
  boundary: periodic
  fields:
    p: {flux: {x: u, y: v}, exact: sin(k*(x + y) - w*t + 1)}
    u: {flux: {x: p}, exact: sin(k*(x + y) - w*t + 1)/sqrt(2)}
    v: {flux: {y: p}, exact: sin(k*(x + y) - w*t + 1)/sqrt(2)}
grid: {nx: 32, ny: 32}
time: {end: 2, steps: 200}
petsc:
  ts_paradin_scheme: theta
