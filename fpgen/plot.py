"""Pictures of laws. matplotlib is an extra, imported only here."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from fpgen.errors import FpgenError, InputError
from fpgen.runtime.kernels import Array
from fpgen.runtime.proposal import Proposal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fpgen.runtime.law import Law
    from fpgen.runtime.plane.law import PlaneLaw
    from fpgen.runtime.process import Process

_POINTS = 600
_PIXELS = 200
_PATHS_SHOWN = 10
_HIDDEN_TAIL = 2e-4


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


def plot_law(law: "Law", ax: "Axes | None" = None) -> "Axes":
    """Draw the density and the proposal's density, with the atoms on a second vertical axis."""
    if ax is None:
        ax = _new_axes()
    process, kernels = law._process, law._process._kernels
    atoms = {end: mass for end, mass in law.atoms.items() if mass > _HIDDEN_TAIL}
    handles = []
    if law.absorbed < 1 - 1e-9:
        x = _points_to_show(law)
        density = law.pdf(x)
        proposal = _proposal_density(law, x)
        handles += ax.plot(x, density, color="C0", linewidth=2, label="density")
        ax.fill_between(x, density, color="C0", alpha=0.12, linewidth=0)
        if proposal.any():
            handles += ax.plot(x, proposal, color="0.4", linestyle="--", label="proposal")
        # Either curve may be infinite on a wall, which must not flatten the rest.
        inner = slice(_POINTS // 50, -_POINTS // 50)
        peak = np.max(density[inner])
        ax.set_ylim(0, 1.25 * max(peak, min(np.nanmax(proposal[inner]), 2 * peak)))
    if atoms:
        side = ax.twinx()
        ends, masses = list(atoms), list(atoms.values())
        side.vlines(ends, 0, masses, color="C3", linewidth=2)
        handles += side.plot(ends, masses, "o", color="C3", label="atoms (right axis)")
        side.set_ylim(0, 1.4 * max(masses))
        side.set_ylabel("probability of an atom", color="C3")
    title = f"{_caption(process)}\nfrom {kernels.state} = {law._x0:g}, at t = {law._t:g}"
    # The names are the user's, and a $ in one must not start mathtext.
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(kernels.state, parse_math=False)
    ax.set_ylabel("density")
    ax.legend(handles=handles, loc="upper center", ncols=3, frameon=False)
    return ax


def plot_plane_law(law: "PlaneLaw", ax: "Axes | None" = None) -> "Axes":
    """Draw the density as a heat map, and write each edge's and corner's probability on it."""
    if ax is None:
        ax = pyplot().subplots(figsize=(6.4, 5.4), layout="constrained")[1]
    process, (first, second) = law._process, law._process._kernels.states
    draws, domain = law.sample(20_000, rng=0), process._field.domain
    box = np.quantile(draws, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL], axis=0).T
    widths = np.diff(box)
    box += np.where(widths > 0, 0.1 * widths, 0.1 * np.maximum(np.abs(box), 1)) * [-1, 1]
    box = np.clip(box, domain[:, :1], domain[:, 1:])
    edges = np.linspace(box[:, 0], box[:, 1], _PIXELS + 1).T
    density = law.pdf(np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1))
    # The density may be infinite on a wall, which must not wash out the rest.
    peak = density[2:-2, 2:-2].max() or 1.0
    image = ax.pcolormesh(*edges, density, cmap="Blues", vmin=0, vmax=peak, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="density")
    for walls, mass in law.regions.items():
        if walls != (None, None) and mass > _HIDDEN_TAIL:
            _mark_wall(ax, walls, mass, box, domain)
    ax.set(xlim=box[0], ylim=box[1])
    start = f"({first}, {second}) = ({law._x0[0]:g}, {law._x0[1]:g})"
    ax.set_title(f"{_caption(process)}\nfrom {start}, at t = {law._t:g}", parse_math=False)
    ax.set_xlabel(first, parse_math=False)
    ax.set_ylabel(second, parse_math=False)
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


def plot_paths(process: "Process", times: list[float], paths: Array) -> "Axes":
    """Draw the first few paths over the band that holds 90% of all of them."""
    ax = _new_axes()
    if paths.ndim == 2:
        band = np.quantile(paths, [0.05, 0.95], axis=0)
        ax.fill_between(times, *band, color="0.9", label="5% to 95%")
        ax.plot(times, paths[:_PATHS_SHOWN].T, linewidth=0.9)
    else:
        for k, state in enumerate(process._kernels.states):
            band, colour = np.quantile(paths[..., k], [0.05, 0.95], axis=0), f"C{k}"
            label = f"{state}, 5% to 95%".replace("$", r"\$")
            ax.fill_between(times, *band, color=colour, alpha=0.15, linewidth=0, label=label)
            ax.plot(times, paths[: _PATHS_SHOWN // 2, :, k].T, color=colour, linewidth=0.9)
    ax.set_title(_caption(process), parse_math=False)
    ax.set_xlabel("t")
    ax.set_ylabel(process._kernels.state, parse_math=False)
    ax.legend(frameon=False)
    return ax


def _new_axes() -> "Axes":
    return pyplot().subplots(figsize=(7, 4.2), layout="constrained")[1]


def _caption(process: "Process") -> str:
    settings = (f"{name} = {value:g}" for name, value in process.parameters.items())
    return ", ".join([process._kernels.name, *settings])


def _proposal_density(law: "Law", x: Array) -> Array:
    try:
        return np.exp(Proposal(law._process, law._x0, law._t0).logpdf(x, law._t))
    except InputError:  # the target starts on a wall where the proposal cannot
        return np.zeros_like(x)


def _points_to_show(law: "Law") -> Array:
    """Even points over the bulk of the mass that is not absorbed."""
    lo, hi = law._process._domain
    first, left = law.atoms.get(lo, 0.0), 1 - law.absorbed
    start, stop = law.icdf(first + left * np.array([_HIDDEN_TAIL, 1 - _HIDDEN_TAIL]))
    margin = 0.05 * (stop - start)
    edges = np.linspace(max(lo, start - margin), min(hi, stop + margin), _POINTS + 1)
    return (edges[1:] + edges[:-1]) / 2
