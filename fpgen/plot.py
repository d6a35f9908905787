"""Pictures, drawn from arrays. matplotlib is an extra, imported only here."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from fpgen.errors import FpgenError
from fpgen.runtime.base.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HIDDEN_TAIL = 2e-4
"""A mass too small to see, which a picture may leave out."""

_POINTS = 600
_PIXELS = 200
_PATHS_SHOWN = 10


class MissingExtra(FpgenError, ImportError):
    """An optional dependency is not installed."""


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError:
        raise MissingExtra(
            "Plotting needs matplotlib, which is not installed. Run: pip install matplotlib"
        ) from None
    return matplotlib.pyplot


def points_across(bulk: Array, domain: tuple[float, float]) -> Array:
    """Even points over the range `bulk` and a margin, none of them on a wall."""
    margin = 0.05 * (bulk[1] - bulk[0])
    start, stop = np.clip(bulk + [-margin, margin], *domain)
    edges = np.linspace(start, stop, _POINTS + 1)
    return (edges[1:] + edges[:-1]) / 2


def pixels_around(draws: Array, domain: Array) -> Array:
    """For each of the two coordinates, the edges of pixels that cover the draws."""
    box = np.quantile(draws, [HIDDEN_TAIL, 1 - HIDDEN_TAIL], axis=0).T
    widths = np.diff(box)
    box += np.where(widths > 0, 0.1 * widths, 0.1 * np.maximum(np.abs(box), 1)) * [-1, 1]
    box = np.clip(box, domain[:, :1], domain[:, 1:])
    return np.linspace(box[:, 0], box[:, 1], _PIXELS + 1).T


def line_law(
    x: Array,
    density: Array,
    proposal: Array,
    atoms: dict[float, float],
    title: str,
    state: str,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the density and the proposal's density, with the atoms on a second vertical axis."""
    if ax is None:
        ax = _new_axes()
    atoms = {end: mass for end, mass in atoms.items() if mass > HIDDEN_TAIL}
    handles = []
    if x.size:
        handles += ax.plot(x, density, color="C0", linewidth=2, label="density")
        ax.fill_between(x, density, color="C0", alpha=0.12, linewidth=0)
        if proposal.any():
            handles += ax.plot(x, proposal, color="0.4", linestyle="--", label="proposal")
        peak = _peak(density)
        ax.set_ylim(0, 1.25 * max(peak, min(_peak(proposal), 2 * peak)))
    if atoms:
        side = ax.twinx()
        ends, masses = list(atoms), list(atoms.values())
        side.vlines(ends, 0, masses, color="C3", linewidth=2)
        handles += side.plot(ends, masses, "o", color="C3", label="atoms (right axis)")
        side.set_ylim(0, 1.4 * max(masses))
        side.set_ylabel("probability of an atom", color="C3")
    _label(ax, title, state, "density")
    ax.legend(handles=handles, loc="upper center", ncols=3, frameon=False)
    return ax


def _peak(curve: Array) -> float:
    """A curve that is highest at an end may be infinite there, which must not flatten the rest."""
    margin = _POINTS // 50
    is_highest_at_an_end = np.nanargmax(curve) in (0, curve.size - 1)
    return float(np.nanmax(curve[margin:-margin] if is_highest_at_an_end else curve))


def plane_law(
    edges: Array,
    density: Array,
    regions: dict[tuple[float | None, float | None], float],
    domain: Array,
    title: str,
    states: tuple[str, ...],
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the density as a heat map, and write each edge's and corner's probability on it."""
    if ax is None:
        ax = pyplot().subplots(figsize=(6.4, 5.4), layout="constrained")[1]
    # The density may be infinite on a wall, which must not wash out the rest.
    peak = density[2:-2, 2:-2].max() or 1.0
    image = ax.pcolormesh(*edges, density, cmap="Blues", vmin=0, vmax=peak, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="density")
    box = edges[:, [0, -1]]
    for walls, mass in regions.items():
        if walls != (None, None) and mass > HIDDEN_TAIL:
            _mark_wall(ax, walls, mass, box, domain)
    ax.set(xlim=box[0], ylim=box[1])
    _label(ax, title, *states)
    return ax


def _mark_wall(
    ax: "Axes", walls: tuple[float | None, float | None], mass: float, box: Array, domain: Array
) -> None:
    x, y = (box[k] if wall is None else np.full(2, wall) for k, wall in enumerate(walls))
    style = "-" if None in walls else "o"
    ax.plot(x, y, style, color="C3", linewidth=3, markersize=9, clip_on=False, zorder=3)
    across, up = (
        0 if wall is None else 1 if wall == domain[k, 0] else -1 for k, wall in enumerate(walls)
    )
    ax.annotate(
        f"{100 * mass:.3g}%",
        (x.mean(), y.mean()),
        xytext=(8 * across, 8 * up),
        textcoords="offset points",
        horizontalalignment=("center", "left", "right")[across],
        verticalalignment=("center", "bottom", "top")[up],
        color="C3",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5},
    )


def passage(
    t: Array, curves: dict[str, Array], title: str, in_logs: bool, ax: "Axes | None" = None
) -> "Axes":
    """Draw the density of ending at each wall, against time."""
    if ax is None:
        ax = _new_axes()
    for label, density in curves.items():
        density = density * t if in_logs else density  # so that areas are still probabilities
        (line,) = ax.plot(t, density, linewidth=2, label=label)
        ax.fill_between(t, density, color=line.get_color(), alpha=0.12, linewidth=0)
    ax.set_xscale("log" if in_logs else "linear")
    ax.set_ylim(bottom=0)
    _label(ax, title, "t", "density per unit of log t" if in_logs else "density of ending")
    ax.legend(frameon=False)
    return ax


def path_bands(times: list[float], paths: Array, title: str, states: tuple[str, ...]) -> "Axes":
    """Draw the first few paths over the band that holds 90% of all of them."""
    ax = _new_axes()
    if paths.ndim == 2:
        band = np.quantile(paths, [0.05, 0.95], axis=0)
        ax.fill_between(times, *band, color="0.9", label="5% to 95%")
        ax.plot(times, paths[:_PATHS_SHOWN].T, linewidth=0.9)
    else:
        for k, state in enumerate(states):
            band, colour = np.quantile(paths[..., k], [0.05, 0.95], axis=0), f"C{k}"
            label = f"{state}, 5% to 95%".replace("$", r"\$")
            ax.fill_between(times, *band, color=colour, alpha=0.15, linewidth=0, label=label)
            ax.plot(times, paths[: _PATHS_SHOWN // 2, :, k].T, color=colour, linewidth=0.9)
    _label(ax, title, "t", ", ".join(states))
    ax.legend(frameon=False)
    return ax


def _new_axes() -> "Axes":
    return pyplot().subplots(figsize=(7, 4.2), layout="constrained")[1]


def _label(ax: "Axes", title: str, across: str, up: str) -> None:
    """The names are the user's, and a $ in one must not start mathtext."""
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
