"""The proposal of a model in the plane, and the paper's Algorithm 1 with it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.plane.model.bound import PlaneModel

_LEAST_ACCEPTANCE = 1e-4
_BATCH = 2**16
_ALTERNATIVE = 'Sample with method="auto", which needs no bound, or build with a closer proposal.'


class PlaneProposal:
    """Started at the image of the target's state `x0`. x is the target's state, and y its own."""

    def __init__(self, model: PlaneModel, x0: Array, t0: float) -> None:
        self._model, self._t0 = model, t0
        if t0 != 0 and model.kernels["PROPOSAL_STARTS_AT_ZERO"]:
            raise InputError(
                f"A step of the proposal from t={t0} is needed, but it depends on time and its "
                "density= holds only from t=0. Use a proposal that does not depend on time."
            )
        self._domain = np.reshape(self._evaluate("proposal_domain"), (2, 2))
        self._y0 = np.array(self._evaluate("to_proposal", *x0, t0)[:2])
        if not self._holds(self._y0):
            raise InputError(
                f"x0={x0.tolist()} maps to {self._y0.tolist()}, where the proposal of {model.name} "
                "cannot start. Start inside the domain, or build with a proposal that reaches x0."
            )

    def logpdf(self, x: Array, t: float) -> Array:
        """Per unit area of the target's states, which have the coordinate on their last axis."""
        first, second, *slopes = self._evaluate("to_proposal", x[..., 0], x[..., 1], t)
        (own,) = self._evaluate("proposal_log_density", first, second, *self._y0, t, self._t0)
        with np.errstate(all="ignore"):
            carried = own + np.log(np.abs(slopes)).sum(axis=0)
        return np.where(self._holds(np.stack([first, second], axis=-1)), carried, -np.inf)

    def to_target(self, y: Array, t: float) -> Array:
        """NaN in a coordinate that is not the image of a state inside the target's domain."""
        x = np.stack(self._evaluate("from_proposal", y[..., 0], y[..., 1], t), axis=-1)
        x[~((x > self._model.domain[:, 0]) & (x < self._model.domain[:, 1]))] = np.nan
        # An inverse such as (1 + sin y)/2 folds what lies beyond a wall back into the domain.
        both = np.stack(self._evaluate("to_proposal", x[..., 0], x[..., 1], t), axis=-1)
        back, slope = both[..., :2], both[..., 2:]
        with np.errstate(all="ignore"):
            rounding = 1e-12 * np.abs(y) + 8 * np.abs(slope * np.spacing(x))
            return np.where(np.abs(back - y) <= 1e-7 * np.abs(y - self._y0) + rounding, x, np.nan)

    def sample(self, count: int, t: float, generator: np.random.Generator) -> Array:
        """Exact draws, as states of the target."""
        if "normal_moments" not in self._model.kernels:
            raise InputError(
                f"The proposal of {self._model.name} is given by its density, and in two "
                f"dimensions only a transformed linear SDE can be drawn from. {_ALTERNATIVE}"
            )
        *mean, first, second, mixed = self._evaluate("normal_moments", *self._y0, t, self._t0)
        root = np.linalg.cholesky(np.array([[first, mixed], [mixed, second]]))
        normal = np.array(mean)[:, None] + root @ generator.standard_normal((2, count))
        return self.to_target(np.stack(self._evaluate("from_normal", *normal, t), axis=-1), t)

    def coefficients(self, first: Array, second: Array, t: float) -> Array:
        """Of the ratio PDE, in the order of the module's `ratio_coefficients`."""
        return np.array(self._evaluate("ratio_coefficients", first, second, *self._y0, t, self._t0))

    def _holds(self, y: Array) -> Any:
        return (np.isfinite(y) & (y >= self._domain[:, 0]) & (y <= self._domain[:, 1])).all(axis=-1)

    def _evaluate(self, name: str, *arguments: ArrayLike) -> tuple[Array, ...]:
        return self._model.kernels.evaluate(name, *arguments, self._model.values)


def ratio_of(law: PlaneTransition, x: Array) -> Array:
    """V at the target's states `x`."""
    proposal, domain = PlaneProposal(law.model, law.x0, law.t0), law.model.domain
    outside = ((x < domain[:, 0]) | (x > domain[:, 1])).any(axis=-1)
    with np.errstate(all="ignore"):
        ratio = np.exp(law.logpdf(x) - proposal.logpdf(x, law.t))
    return np.where(outside, 0.0, ratio)


def sample_from_proposal(law: PlaneTransition, count: int, generator: np.random.Generator) -> Array:
    """Draws of the law. The proposal has no mass on the walls, so those draws are the default's.

    V is bounded where the law is solved, which leaves out far less mass than the tolerance.
    """
    draws, problem = law.draw(count, generator), law.problem
    waiting = np.flatnonzero(~law.is_absorbed(draws).any(axis=1))
    if not waiting.size:
        return draws
    solution, proposal = law.density.bulk, PlaneProposal(problem.model, law.x0, problem.t0)
    surface = law.drawn

    def log_ratio(x: Array) -> Array:
        w = surface.coordinates(x)
        density, wall_factor = surface.log_parts(w)
        solved = density - wall_factor > solution.log_floor - 2
        with np.errstate(invalid="ignore"):
            ratio = density - surface.log_stretch(w) - proposal.logpdf(x, law.t)
        return np.where(solved, ratio, -np.inf)

    places = []
    for mesh in surface.meshes:
        v = np.interp(np.arange(1, 24 * mesh.count) / 24, np.arange(mesh.count + 1), mesh.edges)
        places.append(
            np.concatenate([v, mesh.edges[[0, -1]] + 2e-6 * mesh.halves[[0, -1]] * [1, -1]])
        )
    grid = surface.states(np.array(np.meshgrid(*places))).reshape(-1, 2)
    log_bound = float(np.nanmax(log_ratio(grid))) + 0.05
    while waiting.size:
        if not log_bound < math.log(surface.mass / _LEAST_ACCEPTANCE):
            raise InputError(
                f"Rejection from the proposal is hopeless for {law!r}: V reaches "
                f"e^{log_bound:.3g}, so almost nothing would be accepted. {_ALTERNATIVE}"
            )
        x = proposal.sample(_BATCH, law.t, generator)
        x = x[np.isfinite(x).all(axis=1)]
        heights = log_ratio(x)
        if heights.max(initial=-np.inf) > log_bound:  # the search missed a peak
            log_bound = float(heights.max()) + 0.5
            continue
        kept = x[generator.random(len(x)) < np.exp(heights - log_bound)][: waiting.size]
        draws[waiting[: len(kept)]], waiting = kept, waiting[len(kept) :]
    return draws
