"""One time level: its equation, its Jacobian and solver, and the test that accepts it."""
