"""The law of a 2-D diffusion at one time."""

import functools
import math
import warnings
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.arguments import as_array, as_generator, as_shape
from fpgen.runtime.law import Law
from fpgen.runtime.plane.axis import Array, Mask
from fpgen.runtime.plane.density import TAILS, Density
from fpgen.runtime.plane.mesh_surface import MeshSurface
from fpgen.runtime.plane.problem import problem_from
from fpgen.runtime.plane.proposal import Proposal, sample_from_proposal
from fpgen.runtime.plane.rejection import Envelope, build_envelope, draw

if TYPE_CHECKING:
    from fpgen.runtime.plane.process import PlaneProcess


def as_states(name: str, values: ArrayLike) -> Array:
    array = as_array(name, values)
    if array.shape[-1:] != (2,):
        raise InputError(
            f"{name} has the shape {array.shape}, but the model has two coordinates. Pass a pair, "
            "or an array with the two coordinates on its last axis."
        )
    return array


class PlaneLaw(Law):
    """The distribution of a pair of states at one time, as `Process.transition` returns it.

    It has a density inside the domain. Each absorbing wall holds an edge, along which the other
    coordinate goes on, and two such walls meet in a corner.
    """

    def __init__(self, process: "PlaneProcess", x0: Array, t0: float, t: float, tol: float) -> None:
        self._process: Any = process
        self._x0: Any = x0
        self._t0, self._t, self._tol = t0, t, tol
        self._problem = problem_from(process._field, x0, t0, t, tol)
        self._density = Density(self._problem, tol)

    @property
    def regions(self) -> dict[tuple[float | None, float | None], float]:
        """The probability of the inside, of each absorbing edge and of each corner.

        A key holds the wall that each coordinate lies on, or None where it lies on neither.
        """
        masses, problem = self._density.bulk.fine.wall_masses(), self._problem
        places = [
            {1: None} | {2 * k: ends[k] for k in range(2) if kinds[k] == "absorbing"}
            for ends, kinds in zip(problem.field.domain.tolist(), problem.survey.kinds, strict=True)
        ]
        return {
            (first, second): min(max(float(masses[i, j]), 0.0), 1.0)
            for i, first in places[0].items()
            for j, second in places[1].items()
        }

    @property
    def absorbed(self) -> float:
        """The total probability of lying on an absorbing wall."""
        return min(math.fsum(p for key, p in self.regions.items() if key != (None, None)), 1.0)

    @property
    def error(self) -> float:
        """The estimated error of `logpdf`, of the joint cdf and of the `regions`."""
        return self._density.bulk.error

    @property
    def acceptance(self) -> float:
        """The share of the default sampler's proposals that it accepts."""
        return self._cells.acceptance

    def sample(self, size: int | tuple[int, ...], rng: Any = None, method: str = "auto") -> Array:
        """Independent draws, by rejection, with the coordinate on a last axis.

        `rng` is a seed or a numpy Generator. `method="proposal"` draws from the declared proposal
        under one bound, as the paper does.
        """
        if method not in ("auto", "proposal"):
            raise InputError(f'method={method!r} is not known. Pass "auto" or "proposal".')
        shape, generator = as_shape("size", size, 2), as_generator(rng)
        if method == "proposal":
            draws = sample_from_proposal(self, math.prod(shape), generator)
        else:
            draws = draw(self._drawn, self._cells, math.prod(shape), generator)
        return draws.reshape(*shape, 2)

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density of the part that is not absorbed. The last axis is the coordinate."""
        return self._log_density(as_states("x", x), remote=True)[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the part that is not absorbed."""
        with np.errstate(over="ignore", under="ignore"):
            return np.exp(self._log_density(as_states("x", x), remote=False))[()]

    def mean(self) -> Any:
        """The mean of each coordinate, walls included."""
        return self._moment_of_order(1)

    def covariance(self) -> Array:
        """The 2×2 covariance matrix, walls included."""
        return self._moment_of_order(2)

    def variance(self) -> Any:
        """The diagonal of `covariance`."""
        return np.diag(self.covariance()).copy()

    def ratio(self, x: ArrayLike) -> Any:
        """V: the target's density over the proposal's, at the user's `x`."""
        x, field = as_states("x", x), self._problem.field
        proposal = Proposal(field, self._x0, self._t0)
        outside = ((x < field.domain[:, 0]) | (x > field.domain[:, 1])).any(axis=-1)
        with np.errstate(all="ignore"):
            ratio = np.exp(self._log_density(x, remote=True) - proposal.logpdf(x, self._t))
        return np.where(outside, 0.0, ratio)[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw a heat map of the density, with the walls' masses, and return the Axes."""
        from fpgen.plot import plot_plane_law

        return plot_plane_law(self, ax)

    @property
    def atoms(self) -> NoReturn:
        self._refuse("atoms", "regions, which holds each edge and corner")

    def cdf(self, x: ArrayLike) -> NoReturn:
        self._refuse("cdf", "the frequencies in a sample")

    def icdf(self, q: ArrayLike) -> NoReturn:
        self._refuse("icdf", "the quantiles of a sample")

    ppf = icdf

    def __repr__(self) -> str:
        absorbed = f", absorbed={self.absorbed:.6g}" if len(self.regions) > 1 else ""
        start = f"x0=({self._x0[0]:g}, {self._x0[1]:g}) at t0={self._t0:g}"
        return f"<Law of {self._process!r} at t={self._t:g} from {start}{absorbed}>"

    def _refuse(self, member: str, remedy: str) -> NoReturn:
        raise InputError(
            f"{member} belongs to laws with one coordinate, and {self._problem.field.name} has "
            f"two. Use {remedy}."
        )

    @functools.cached_property
    def _drawn(self) -> MeshSurface:
        return self._density.bulk.fine.on_meshes()

    @functools.cached_property
    def _cells(self) -> Envelope:
        return build_envelope(self._drawn)

    def _is_absorbed(self, x: Array) -> Mask:
        """For each coordinate of each state."""
        absorbing = np.array(self._problem.survey.kinds) == "absorbing"
        return ((x[..., None] == self._problem.field.domain) & absorbing).any(axis=-1)

    def _log_density(self, x: Array, remote: bool) -> Array:
        rows = x.reshape(-1, 2)
        if self._is_absorbed(self._x0).any():
            return np.where(np.isnan(x).any(axis=-1), np.nan, -np.inf)
        return self._confirmed(rows, *self._density.log_density(rows, remote)).reshape(x.shape[:-1])

    def _log_likelihood(self, x: Array) -> Array:
        """For rows of states: the log density inside, along an edge, or a corner's probability."""
        stuck, domain = self._is_absorbed(x), self._problem.field.domain
        walled = stuck.any(axis=1)
        result = np.full(len(x), -np.inf)
        result[~walled] = self._log_density(x[~walled], remote=True)
        walled &= ((x >= domain[:, 0]) & (x <= domain[:, 1]) & np.isfinite(x)).all(axis=1)
        walled &= ((x == self._x0) | ~self._is_absorbed(self._x0)).all(axis=1)
        if walled.any():
            on_walls = self._density.log_on_walls(x[walled], stuck[walled])
            result[walled] = self._confirmed(x[walled], *on_walls)
        return result

    def _confirmed(self, x: Array, values: Array, doubtful: Mask) -> Array:
        if doubtful.any():
            warnings.warn(
                f"The density at {doubtful.sum()} of these points, such as "
                f"{x[doubtful][0].tolist()}, lies too far out in the tails of {self!r} to be "
                f"solved to tol={self._tol:g}. Those values are estimates.",
                RuntimeWarning,
                stacklevel=4,
            )
        return values

    def _is_long_tailed(self) -> bool:
        """Whether, far out, the noise or the map from the solver's coordinate stretches a tail."""
        problem, (centre, covariance) = self._problem, self._density.bulk.fine.spread
        unshear = np.array([[1.0, 0.0], [problem.shear, 1.0]])
        centre, widths = unshear @ centre, np.sqrt(np.diag(unshear @ covariance @ unshear.T))
        for index, side in np.argwhere(np.isinf(problem.field.domain)).tolist():
            v = np.tile(centre[:, None], 3)
            v[index] += (2 * side - 1) * widths[index] * np.array([0.0, 3.25, 6.5])
            v[index] = np.clip(v[index], *problem.survey.axes[index].walls)
            with np.errstate(all="ignore"):
                x = problem.survey.states(index, v[index])
                noise = np.abs(problem.field.motion_at(problem.survey, v, self._t)[1][index])
                is_quadratic_at_most = abs(x[2] - x[0]) <= 4.5 * abs(x[1] - x[0]) < np.inf
            if not (is_quadratic_at_most and noise[2] < 1.4 * noise[1]):
                return True
        return False

    def _moment_of_order(self, order: int) -> Array:
        """Long tails can decide a moment, so it is taken from deeper solutions until two agree."""
        long_tailed, shallower = self._is_long_tailed(), np.array(np.nan)
        for tail in TAILS:
            if (solution := self._density.solution(tail)) is None:
                break
            fine, coarse = solution.fine.moments(), solution.coarse.moments()
            widths = np.sqrt(np.abs(np.diag(fine[1])))
            # A law that is all but absorbed has hardly any width to measure the error against.
            lengths = np.nan_to_num(np.diff(self._problem.field.domain)[:, 0], posinf=0)
            widths += 1e-3 * lengths * (solution.fine.mass < 0.5)
            scale = widths if order == 1 else np.outer(widths, widths)
            error = np.abs(fine[order - 1] - coarse[order - 1])
            if long_tailed:
                # Both marches cut a long tail short alike. Each depth leaves out far less of it.
                error = np.maximum(error, np.abs(fine[order - 1] - shallower) / 3)
            if (error <= self._tol * scale).all():
                return fine[order - 1]
            shallower = fine[order - 1]
        raise AccuracyError(
            f"The {'mean' if order == 1 else 'covariance'} of this law is decided by tails too far "
            "out to solve. Use the quantiles of a sample in its place."
        )
