"""A model with three or more coordinates, and a value for each parameter."""

from typing import NoReturn

import numpy as np

from fpgen.api.law import Origin
from fpgen.api.process import Process
from fpgen.errors import AccuracyError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.blame import among
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.ratio.series.densities import log_densities
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.paths import UNAIDED, paths_with

_USE_PATHS = "works on models with fewer coordinates than this one. Use paths or logpdf."
_NEEDS = (
    "With three or more coordinates, the coefficients must be smooth and the noise of full rank "
    "along the way, and no wall may be within reach."
)


class SpaceProcess(Process[BoundModel]):
    """A diffusion with three or more coordinates, whose parameters have values.

    It has `logpdf`, `loglik` and `paths`, with the coordinate on the last axis of every state and a
    default `tol` of 1e-3. The short-step series is its only scheme, so they raise `AccuracyError`
    near a wall or a kink, and `logpdf` raises it for a long step. `transition` raises `ModelError`.

    Examples:
        >>> model = fpgen.Diffusion(["x", "y", "z"], ["-x", "x - y", "x*y"], np.eye(3).tolist())
        >>> process = fpgen.build(model)()
        >>> process.paths([0, 0, 0], [0, 0.1, 0.2], 5, rng=0).shape
        (5, 3, 3)
        >>> round(float(process.logpdf([0, 0, 0], [0, 0, 0], 0.01)), 2)
        4.16
    """

    _default_tol, _default_path_tol = 1e-3, 1e-3
    _remedies = dict.fromkeys(
        ("walls", "bridges", "thin", "ratio_on_grid", "first_passage", "stationary"), _USE_PATHS
    )

    def _transition(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> NoReturn:
        raise ModelError(
            f"{self._model.name} has {x0.size} coordinates, and a whole law is solved for one or "
            "two. Draw from it with paths(x0, [t0, t], n), or take its density from logpdf."
        )

    _by_ratio = _transition

    def _logpdf(self, x0: Array, x1: Array, t0: Array, t: Array, /, *, tol: float) -> Array:
        series, (lo, hi) = self._only_scheme(), self._model.box.T
        result, inside = np.full(t.size, -np.inf), ((x1 > lo) & (x1 < hi)).all(axis=1)
        result[inside] = log_densities(series, x0[inside], x1[inside], t0[inside], t[inside], tol)
        if np.isnan(result).any():
            k = int(np.argmax(np.isnan(result)))
            with among(np.array([k])):
                raise AccuracyError(
                    f"The step of {self!r} from t={t0[k]:g} to t={t[k]:g} is too long, or too "
                    f"unlikely, to resolve to tol={tol:g}. Pass shorter steps, or a larger tol. "
                    f"{_NEEDS}"
                )
        return result

    def _paths(self, x0: Array, times: Array, tol: float, generator: np.random.Generator) -> Array:
        def refuse(x: Array, clocks: Array, *_: float) -> NoReturn:
            raise AccuracyError(
                f"A path of {self!r} cannot be followed within tol={tol:g} beyond "
                f"{x[0].tolist()}, at t={clocks[0]:g}. {_NEEDS}"
            )

        return paths_with(self._only_scheme(), x0, times, tol, generator, UNAIDED, refuse)

    def _only_scheme(self) -> SeriesModel:
        if self._series is None:
            raise ModelError(
                f"{self._model.name} holds a special function of the state or of time, which its "
                "series cannot expand. Write it with elementary functions or erf."
            )
        return self._series
