"""Compiling the runtime ahead of time, by making each kind of call on a ready model.

The runtime's loops call a model's kernels by address, so what one model compiles serves them all.
"""

from typing import Any

import numpy as np

from fpgen.inference.observations import Binomial, Gaussian
from fpgen.runtime.model.boxes import missed_in_boxes, output_bounds
from fpgen.runtime.model.kernels import Kernels


def warm_first_draw(kernels: Kernels) -> None:
    """All that `transition(x0, t).sample(n)` needs, whatever the model's parameters will be."""
    if len(kernels.states) < 3:
        _bounds_on_features()
    if len(kernels.states) == 1:
        _line_process().transition(0.3, 0.1).sample(1, rng=0)
    elif len(kernels.states) == 2:
        _plane_laws()
        if kernels.time_dependent:
            _plane_scan_in_time()
    else:
        _plane_process().paths([0.4, 0.5], [0.0, 0.001], 1, rng=0)  # the series alone


def warm_runtime() -> None:
    """All of it."""
    process, times = _line_process(), [0.0, 0.1, 0.2]
    law = process.transition(0.3, 0.1)
    law.sample(1, rng=0)
    law.logpdf(law.icdf(law.cdf([0.2, 0.4])))
    law.variance()
    process.first_passage(0.3, above=0.5, tol=1e-3)
    paths = process.paths(0.3, times, 5000, rng=0)
    process.bridges(0.3, 0.4, times, 10, rng=0)
    process.logpdf(paths[:, 1].clip(0.1, 0.9), 0.4, 0.1)
    process.loglik(times, [0.3, 0.4, 0.35])
    _plane_process().logpdf([0.4, 0.5], [0.4, 0.5], 0.001)
    for data in Binomial([3, 4, 3], [10, 10, 10]), Gaussian([0.3, 0.4, 0.35], 0.1):
        process.loglik(times, data, x0=0.3)
    for law in _plane_laws():
        law.pdf(law.mean())
        law.logpdf(law.mean())
    _plane_process().paths([0.4, 0.5], [0.0, 0.001, 0.05], 100, rng=0)  # clear of walls, and not
    _plane_scan_in_time()
    _bounds_on_features()
    _plane_equilibrium()


def _line_process() -> Any:
    from fpgen.generated.wright_fisher import solver

    return solver(gamma=1.0)


def _plane_process() -> Any:
    from fpgen.generated.two_locus_wright_fisher import solver

    return solver(h=1.0)


def _plane_laws() -> list[Any]:
    """One that stays clear of the walls, one that reaches them, and one that starts on one."""
    from fpgen.runtime.plane.model.handle import lattice_on

    process = _plane_process()
    calls = [([0.4, 0.5], 0.001), ([0.4, 0.5], 0.2), ([0.0, 0.5], 0.01)]
    laws = [process.transition(x0, t) for x0, t in calls]
    for law in laws:
        law.sample(1, rng=0)
    edges = np.array([0.1, 0.2])
    lattice_on(laws[0]._solved.problem.coordinates, edges, edges, edges)  # for models with features
    return laws


def _plane_equilibrium() -> None:
    from fpgen.generated.kramers import solver

    solver(gamma=1.0, sigma=1.0).stationary(tol=0.01)


def _bounds_on_features() -> None:
    """No ready model has a feature that could hide, so no public call on one reaches these."""
    model, edges = _line_process()._model, np.array([0.0, 1.0])
    corners = model.lattice(model.geometry(0.0, 1.0).mapping, edges, edges).reshape(4, -1, 1)
    for bounds in missed_in_boxes, output_bounds:
        bounds(model.variation.coefficients, corners, 1.0)


def _plane_scan_in_time() -> None:
    """No ready model depends on time, so no public call on one reaches this."""
    from fpgen.runtime.plane.model.problem import problem_from
    from fpgen.runtime.plane.model.schedule import Schedule

    problem = problem_from(_plane_process()._model, np.array([0.4, 0.5]), 0.0, 0.1, 1e-3)
    Schedule(problem.model.variation, problem.handle, 1e-3).stretches(
        problem.origin[None], np.array([0.0, 0.1])
    )
