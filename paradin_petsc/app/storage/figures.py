"""The panels that `paradin plot` draws."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paradin_petsc.app.storage.results import Index, Results
from paradin_petsc.app.storage.vtk import Level
from paradin_petsc.errors import ParadinError

AXIS_NAMES = "xyz"
MOST_CURVES = 6
MOST_WINDOWS = 60
MOST_ERROR_LEVELS = 200
TIME_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.9, 0, 256)))
"""From light to dark, so that the latest curve stands out."""

Item = TypeVar("Item")
History = list[dict[str, Any]]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spaced, with the first and the last."""
    return [items[round(position)] for position in np.linspace(0, len(items) - 1, min(most, len(items)))]


def draw(results: Results, index: Index, step: int, plane: tuple[int, float] | None = None) -> Figure:
    """Fields on the top row; below them the error over time, and how the solver converged."""
    level = results.read_level(step)
    long_axes = [axis for axis in range(3) if len(level.axes[axis]) > 1] or [0]
    if plane is not None and len(long_axes) < 3:
        raise ParadinError(f"--slice needs a 3-D grid, and that of {results.path} is {len(long_axes)}-D")
    shown = [(name, error) for name in level.fields for error in (False, True) if level.errors or not error]
    columns = min(len(shown), 2 if level.errors or len(shown) == 4 else 3)
    rows = math.ceil(len(shown) / columns)
    history = results.read_history()
    # One scale for every panel, so that a colour stands for the same time in all of them.
    times = [*index.times.values(), *(window["time"] for window in history)]
    shades = ScalarMappable(Normalize(min(times), max(times)), TIME_COLOURS)
    figure = Figure(figsize=(12, 4.7 * rows + 3.3), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(4.7 * rows, 3.3))
    for place, (name, error) in enumerate(shown, start=1):
        panel = top.add_subplot(rows, columns, place)
        panel.set_title(f"Error {name} − exact" if error else f"Solution {name}")
        if len(long_axes) == 1:
            for saved in _spread_in_time(index, step):
                _curve(
                    panel, results.read_level(saved), name, error, long_axes[0], index.times[saved], shades
                )
            panel.legend()
        else:
            _map(panel, level, name, error, long_axes, plane, index.times[step])
    sizes = np.diff([window["time"] for window in history]) / [window["levels"] for window in history[1:]]
    uneven = len(sizes) > 1 and not np.allclose(sizes[:-1], sizes[0], atol=0)  # the last may be cut to fit
    panels = list(bottom.subplots(1, 2 + bool(level.errors) + uneven))
    if level.errors:
        _error_over_time(panels.pop(0), results, index)
    if uneven:
        panels[0].semilogy([window["time"] for window in history[1:]], sizes, drawstyle="steps-pre")
        panels[0].set(title="Mean step of each window", xlabel="t")
    _residuals(panels[-2], history, shades)
    _iterations(panels[-1], history)
    status = index.record["status"]
    figure.suptitle(results.stem + ("" if status == "complete" else f" ({status})"), parse_math=False)
    return figure


def _spread_in_time(index: Index, last: int) -> list[int]:
    steps = sorted(step for step in index.times if step <= last)
    if len(steps) <= MOST_CURVES:
        return steps
    targets = np.linspace(index.times[steps[0]], index.times[last], MOST_CURVES)
    return sorted({min(steps, key=lambda step: abs(index.times[step] - target)) for target in targets})


def _curve(
    panel: Axes, level: Level, name: str, error: bool, axis: int, time: float, shades: ScalarMappable
) -> None:
    values = (level.errors if error else level.fields)[name].ravel()
    marker = "o" if values.size < 20 else ""
    panel.plot(level.axes[axis], values, color=shades.to_rgba(time), marker=marker, label=f"t = {time:.4g}")
    panel.set_xlabel(AXIS_NAMES[axis])


def _map(
    panel: Axes,
    level: Level,
    name: str,
    error: bool,
    long_axes: list[int],
    plane: tuple[int, float] | None,
    time: float,
) -> None:
    values, title = (level.errors if error else level.fields)[name], f"{panel.get_title()} at t = {time:.4g}"
    if len(long_axes) == 3:
        normal, position = plane or (2, float(level.axes[2].mean()))
        nodes = level.axes[normal]
        nearest = int(np.argmin(np.abs(nodes - position)))
        if abs(nodes[nearest] - position) > 1.001 * (nodes[1] - nodes[0]):
            raise ParadinError(
                f"--slice {AXIS_NAMES[normal]}={position:g} misses the grid, "
                f"which runs from {nodes[0]:g} to {nodes[-1]:g}"
            )
        values = values.take(nearest, axis=2 - normal)
        long_axes = [axis for axis in long_axes if axis != normal]
        title += f", {AXIS_NAMES[normal]} = {nodes[nearest]:.4g}"
    across, up = (level.axes[axis] for axis in long_axes)
    values = values.reshape(len(up), len(across))
    style: dict[str, Any] = {"cmap": "viridis"}
    if error:
        largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    mesh = panel.pcolormesh(across, up, values, shading="nearest", rasterized=True, **style)
    if 0.25 < np.ptp(up) / np.ptp(across) < 4:
        panel.set_aspect("equal")
    panel.set(title=title, xlabel=AXIS_NAMES[long_axes[0]], ylabel=AXIS_NAMES[long_axes[1]])
    bar = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.04, 0, 0.04, 1)))
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def _error_over_time(panel: Axes, results: Results, index: Index) -> None:
    steps = spread(sorted(step for step in index.times if step > 0), MOST_ERROR_LEVELS)
    errors = (np.array(list(results.read_level(step).errors.values())) for step in steps)
    norms = np.array([[np.abs(e).max(), math.sqrt(np.mean(e**2)), np.abs(e).mean()] for e in errors]).reshape(
        -1, 3
    )
    times = [index.times[step] for step in steps]
    for label, values in zip(("Linf", "L2", "L1"), norms.T, strict=True):
        panel.plot(times, values, marker="." if len(steps) < 50 else "", label=label)
    panel.set(title="Error of the saved levels", xlabel="t", yscale="log" if (norms > 0).any() else "linear")
    panel.legend()


def _residuals(panel: Axes, history: History, shades: ScalarMappable) -> None:
    panel.set(title="Newton convergence", xlabel="Newton iteration", ylabel="residual norm")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    windows = spread([window for window in history if any(window["residual_norms"])], MOST_WINDOWS)
    for window in windows:
        norms = [norm or math.nan for norm in window["residual_norms"]]
        panel.semilogy(norms, marker=".", linewidth=1, color=shades.to_rgba(window["time"]))
    if len(windows) > 1:
        panel.figure.colorbar(shades, ax=panel).ax.set_title("t")


def _iterations(panel: Axes, history: History) -> None:
    times = [window["time"] for window in history]
    series = (
        ("levels", "levels", ":", "s"),
        ("linear_iterations", "linear", "-", "o"),
        ("newton_iterations", "Newton", "--", "x"),
    )
    for key, label, line, marker in series:
        counts = [window[key] for window in history]
        panel.plot(
            times, counts, line, drawstyle="steps-pre", marker=marker if len(times) < 40 else "", label=label
        )
    most_levels = max((window["levels"] for window in history), default=0)
    panel.set(title="Counts of each window", xlabel="t")
    if most_levels > 30:
        panel.set_yscale("log")
    else:
        panel.set_ylim(0, 1.25 * panel.get_ylim()[1])
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend()
