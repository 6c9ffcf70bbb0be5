# The porous medium equation u_t = Laplacian(u^m), against Barenblatt's solution, whose front has a finite speed.
problem:
  equation: custom
  parameters: {m: 2, height: 0.2}
  domain: {x: [-3, 3], y: [-3, 3]}
  viscosity: m*abs(u)^(m - 1)
  exact: (t + 1)^(-1/m) * max(height - (m - 1)/(4*m^2) * (x^2 + y^2) / (t + 1)^(1/m), 0)^(1/(m - 1))
  boundary: 0
grid: {nx: 64, ny: 64}
time: {end: 2, steps: 200}
