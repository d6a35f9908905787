"""Pictures of smoothed paths and of fits, drawn from arrays."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # it loads each subpackage on first use, which spares a new process the wait

from fpgen.plot import _label, _new_axes, pyplot
from fpgen.runtime.base.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 5_000
"""More only hide each other."""
_OUTLIER = 3.0
"""A normal score beyond this is rare enough to be worth a point of its own."""
_MOST_SERIES = 20
_MOST_LAGS = 20
_95_PERCENT = 1.96


def smoothed_path(
    times: Array,
    mean: Array,
    bands: Array,
    seen: Array,
    title: str,
    state: str,
    ax: "Axes | None" = None,
) -> "Axes":
    """`bands` has rows of the 2.5%, 25%, 75% and 97.5% quantiles."""
    if ax is None:
        ax = _new_axes()
    ax.fill_between(times, bands[0], bands[3], color="C0", alpha=0.18, linewidth=0, label="95%")
    ax.fill_between(times, bands[1], bands[2], color="C0", alpha=0.35, linewidth=0, label="50%")
    ax.plot(times, mean, color="C0", linewidth=2, label="mean")
    ax.plot(times, seen, "ko", markersize=5 if np.isfinite(seen).sum() < 50 else 2.5, label="data")
    _label(ax, title, "t", state)
    ax.legend(ncols=4, frameon=False)
    return ax


def fit_diagnostics(
    times: Array, seen: Array, scores: Array, title: str, states: tuple[str, ...]
) -> "Figure":
    """`seen` and `scores` are `[series, time, coordinate]`, with NaN in the gaps."""
    figure, axes = pyplot().subplots(2, 2, figsize=(10, 7), layout="constrained")
    (data, in_time), (quantiles, lags) = axes
    for k, state in enumerate(states):
        colour, own = f"C{k}", scores[..., k]
        dots = {"color": colour, "marker": ".", "markersize": 4, "linestyle": "none"}
        data.plot(times, seen[:_MOST_SERIES, :, k].T, **dots)
        held = ~np.isnan(own)
        _plot_scores(in_time, np.broadcast_to(times, own.shape)[held], own[held], dots)
        expected = scipy.special.ndtri((np.arange(held.sum()) + 0.5) / held.sum())
        _plot_scores(quantiles, expected, np.sort(own[held]), dots, state.replace("$", r"\$"))
        for power, marker, name in ((1, "o", "residuals"), (2, "x", "their squares")):
            lag, ratios = _correlations(own**power)
            lags.plot(lag, ratios, marker, color=colour, markersize=4, label=None if k else name)
    for ax in (in_time, lags):
        ax.axhspan(-_95_PERCENT, _95_PERCENT, color="0.92", zorder=0)
    quantiles.axline((0, 0), slope=1, color="0.4", linewidth=1)
    lags.xaxis.get_major_locator().set_params(integer=True)
    lags.legend(frameon=False)
    if len(states) > 1:
        quantiles.legend(frameon=False)
    _label(data, "Data", "t", ", ".join(states))
    _label(in_time, "Residuals: 95% belong in the band", "t", "normal score")
    _label(quantiles, "Residuals against a normal law", "normal quantile", "normal score")
    _label(lags, "Autocorrelation", "lag, in observations", "standard errors from zero")
    figure.suptitle(title, parse_math=False)
    return figure  # type: ignore[no-any-return]


def _plot_scores(
    ax: "Axes", x: Array, scores: Array, style: dict[str, Any], label: str | None = None
) -> None:
    """A long series is thinned, but keeps every outlier. An infinite one is marked on the frame."""
    stride = max(scores.size // _MOST_POINTS, 1)
    shown = (np.arange(scores.size) % stride == 0) | (np.abs(scores) > _OUTLIER)
    shown &= np.isfinite(scores)
    ax.plot(x[shown], scores[shown], label=label, **style)
    for height, marker, beyond in ((0, "v", scores == -np.inf), (1, "^", scores == np.inf)):
        if beyond.any():
            on_frame: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(x[beyond], [height] * beyond.sum(), marker, color=style["color"], **on_frame)


def _correlations(scores: Array) -> tuple[Array, Array]:
    """Lags, and the autocorrelation at each over its standard error, with the gaps closed up."""
    closed = np.take_along_axis(scores, np.argsort(np.isnan(scores), axis=1, kind="stable"), axis=1)
    held = np.isfinite(closed)
    lags = np.arange(1, min(_MOST_LAGS + 1, held.sum(axis=1).max()))
    if not lags.size:
        return np.empty(0), np.empty(0)
    standard = np.where(held, closed - closed[held].mean(), 0.0) / closed[held].std()
    sums = [(standard[:, lag:] * standard[:, :-lag]).sum() for lag in lags]
    return lags.astype(float), sums / np.sqrt([held[:, lag:].sum() for lag in lags])
