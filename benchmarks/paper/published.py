"""The paper's settings and figures, and its speedup formulas."""

from __future__ import annotations

from dataclasses import dataclass

GUESS_COARSENING = {"heat": 4, "burgers": 3}
NEWTON_TOLERANCE = {"heat": 1e-8, "burgers": 1e-3}
NEWTON_ITERATIONS = {"heat": 2, "burgers": 3}
NORM = {"heat": "l2", "burgers": "l1"}
SAFETY_FACTOR = 0.1  # heat's two tolerances are 1e-9 and 1e-8; none is stated for Burgers
PARAREAL_ITERATIONS = 2  # stated for heat only
PLAIN_PARAREAL_SPEEDUP = {"heat": 4.3, "burgers": 3.2}
ERRORS = {
    "heat": {30: 2.40e-5, 60: 8.50e-6, 120: 2.65e-6, 240: 7.35e-7, 480: 1.88e-7},
    "burgers": {30: 3.00e-2, 60: 2.12e-2, 120: 1.33e-2, 240: 5.96e-3, 480: 2.55e-3},
}
LEVELS_A_BLOCK = 30


@dataclass(frozen=True)
class SpeedupTable:
    title: str
    equation: str
    intervals: int
    spatial_coarsening: int
    speedups: dict[int, float]  # by the number of levels, which is that of the cores


SPEEDUP_TABLES = {
    "heat": SpeedupTable("heat", "heat", 64, 1, {30: 10.1, 60: 10.9, 120: 21.4, 240: 42.0, 480: 87.6}),
    "heat-coarsened": SpeedupTable(
        "heat, coarsened", "heat", 64, 2, {30: 13.5, 60: 14.9, 120: 28.7, 240: 58.4, 480: 124.2}
    ),
    "burgers": SpeedupTable("Burgers", "burgers", 81, 1, {60: 16.7, 120: 29.8, 240: 42.2, 480: 78.9}),
}


def formula(table: SpeedupTable, levels: int, power: int, iterations: float = PARAREAL_ITERATIONS) -> float:
    """S = Nt / (Nt / cf^p + (kP + 1) / cs^d + kP)"""
    guess = levels / GUESS_COARSENING[table.equation] ** power
    return float(levels / (guess + (iterations + 1) / table.spatial_coarsening**2 + iterations))
