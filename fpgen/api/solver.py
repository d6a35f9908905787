"""A compiled model, waiting for its parameters."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpgen.api.fit import Fit, fit_of
from fpgen.api.members import Remedies
from fpgen.api.process import Process
from fpgen.api.unsolved_process import UnsolvedProcess
from fpgen.errors import InputError
from fpgen.inference.fitting import Values, find_maximum
from fpgen.inference.likelihood import as_series
from fpgen.inference.triage import Triage
from fpgen.pickling import PublicCall
from fpgen.runtime.base.arguments import as_number, as_tolerance
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels

_TYPICAL_ERROR = 0.1
"""Of one observation's term in a likelihood, as a part of tol."""


class Solver(Remedies):
    """A compiled model, as `build` and `load` return it.

    Call it with a value for each parameter, by name, to get a `Process`.

    Examples:
        >>> solver = fpgen.build(fpgen.Diffusion("x", "-rate*x", "sigma"))
        >>> solver.parameters
        ('rate', 'sigma')
        >>> solver(rate=2.0, sigma=0.5).parameters
        {'rate': 2.0, 'sigma': 0.5}
    """

    _remedies = dict.fromkeys(
        ("transition", "paths", "bridges", "logpdf", "loglik", "first_passage", "stationary"),
        "needs values for the parameters. Call the solver with them first: solver(name=value).",
    )

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return self._kernels.parameters

    def __call__(self, /, *positional: object, **parameters: float) -> Process:
        """Bind the parameters and classify the walls. This never compiles."""
        model, listed = self._kernels.name, ", ".join(self.parameters)
        known = f"Its parameters are {listed}." if listed else "It has no parameters."
        if positional:
            raise InputError(
                f"The parameters of {model} are passed by name, as name=value. {known}"
            )
        spellings = self._spellings()
        for name in parameters:
            if name not in spellings:
                close = difflib.get_close_matches(name, self.parameters, n=1)
                hint = f" Did you mean {close[0]}?" if close else ""
                raise InputError(f"{model} has no parameter {name}.{hint} {known}")
        given = {spellings[name]: value for name, value in parameters.items()}
        missing = [name for name in self.parameters if name not in given]
        if missing:
            hint = " The exponential is written exp(x)." if "e" in missing else ""
            raise InputError(f"{model} needs a value for {', '.join(missing)}. {known}{hint}")
        values = [as_number(name, given[name]) for name in self.parameters]
        if broken := self._kernels.broken_conditions(values):
            got = ", ".join(f"{n}={v:g}" for n, v in zip(self.parameters, values, strict=True))
            raise InputError(
                f"{model} was derived on the condition {broken[0]}, which fails for {got}. Pass "
                "values that meet it, or declare the model with the other sign written out."
            )
        process, bind = _classes_for(self._kernels)
        return process(self, bind(self._kernels, np.array(values, dtype=np.float64)))

    def fit(
        self,
        times: ArrayLike,
        data: Any,
        start: Mapping[str, float],
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        x0: Any = None,
        t0: float | None = None,
        tol: float | None = None,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        A fit that does not converge warns. It returns the best point that it found, with
        `converged` false and the reason in `message`.

        Args:
            times: The times of the observations.
            data: As in `Process.loglik`. Many series share the parameters.
            start: A first guess of each parameter that is to be fitted, by name.
            fixed: The values of the other parameters. A name that is also in `start` is fixed.
            bounds: `(lower, upper)` for any parameter, with None for an open end.
            x0: As in `Process.loglik`.
            t0: As in `Process.loglik`.
            tol: As in `Process.loglik`.

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> times = np.arange(1000) / 10
            >>> (path,) = solver(beta=1.0, sigma=0.5).paths(0.0, times, 1, rng=0)
            >>> fit = solver.fit(times, path, start={"beta": 2.0, "sigma": 1.0})
            >>> abs(fit.params["sigma"] - 0.5) < 3 * fit.stderr["sigma"]
            True
        """
        series = as_series(self._kernels, times, data, x0, t0)
        tolerance = as_tolerance(tol, _classes_for(self._kernels)[0]._default_tol)
        extra = [series.unknown] if series.unknown and series.unknown not in self.parameters else []
        names = [*self.parameters, *extra]
        guesses, held = self._by_name("start", start, names), self._by_name("fixed", fixed, names)
        free = self._free_names(guesses, held, names)
        guesses = {name: as_number(f"start[{name!r}]", guesses[name]) for name in free}
        held = {name: as_number(name, value) for name, value in held.items()}
        if not series.size:
            raise InputError(
                "Every row of data is a gap, so there is nothing to fit. Pass some data."
            )

        triage = Triage()

        def bound(values: Values) -> tuple[Process, Values]:
            values = held | values
            others = {name: values.pop(name) for name in extra}
            return self(**values), others

        def arguments(values: Values) -> tuple[Any, Any, float, Values]:
            process, others = bound(values)
            return process._model, process._logpdf_for_a_fit(triage), tolerance, others

        def loglik(values: Values) -> float:
            each = series.loglik(*arguments(values), is_trial=values != guesses)
            return float(sum(each.ravel().tolist()))

        best = find_maximum(
            loglik,
            guesses,
            self._by_name("bounds", bounds, names),
            _TYPICAL_ERROR * tolerance * series.size,
            lambda values: series.culprit(*arguments(values)),
            tolerance,
        )
        process, others = bound(best.values)
        call = {"times": series.times, "data": series.data, "x0": x0, "t0": t0, "tol": tolerance}
        return fit_of(best, process.parameters | others, process, call)

    def simulate(
        self,
        parameters: Iterable[Mapping[str, float]],
        x0: Any,
        times: ArrayLike,
        n: int,
        *,
        rng: Any = None,
        executor: Any = None,
        tol: float | None = None,
    ) -> NDArray[np.float64]:
        """Paths for each of many sets of parameters.

        Args:
            parameters: A dict of values for each set.
            x0: As in `Process.paths`.
            times: As in `Process.paths`.
            n: How many paths for each set.
            rng: A seed or a numpy Generator. The result depends on it alone, whoever does the work.
            executor: A `concurrent.futures` executor or a Dask client to spread the sets over.
            tol: As in `Process.paths`.

        Returns:
            An array of the shape (len(parameters), n, len(times)), and then any coordinates.

        Examples:
            >>> from fpgen.generated.double_well import solver
            >>> solver.simulate([{"sigma": 0.3}, {"sigma": 0.6}], 1.0, [0, 0.1, 0.2], 5).shape
            (2, 5, 3)
        """
        from fpgen.api.simulation import simulate

        draw_starts = _classes_for(self._kernels)[0]._draw_starts
        return simulate(
            self, self._kernels, draw_starts, parameters, x0, times, n, rng, executor, tol
        )

    def _spellings(self) -> dict[str, str]:
        """Python normalises the names in a call, so that ϵ=1 arrives as ε."""
        normalised = {unicodedata.normalize("NFKC", name): name for name in self.parameters}
        return normalised | {name: name for name in self.parameters}

    def _by_name(self, argument: str, given: Any, names: list[str]) -> dict[str, Any]:
        """Keyed by the model's own spelling of each name. A key may be a sympy symbol."""
        if given is None:
            return {}
        known = f"The parameters of {self._kernels.name} are {', '.join(names)}."
        if not hasattr(given, "items"):
            raise InputError(f"{argument}={given!r} is not a dict. Key it by name. {known}")
        spellings = {name: name for name in names} | self._spellings()
        for key, _ in given.items():
            if str(key) not in spellings:
                raise InputError(f"{argument} names {key}, which is not a parameter. {known}")
        return {spellings[str(key)]: value for key, value in given.items()}

    def _free_names(
        self, start: dict[str, Any], fixed: dict[str, Any], names: list[str]
    ) -> list[str]:
        """A name in both `start` and `fixed` is fixed, so that one start serves nested models."""
        names = [name for name in names if name not in fixed]
        if missing := [name for name in names if name not in start]:
            raise InputError(
                f"There is no value for {', '.join(missing)}. Give each parameter a first guess in "
                "start, or a value to keep in fixed."
            )
        if not names:
            raise InputError(
                f"{self._kernels.name} has no parameter left to fit. Take one out of fixed, or "
                "call process.loglik for the likelihood alone."
            )
        return names

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicCall("stored.solver_of"), (self._kernels.source,)

    def __repr__(self) -> str:
        return f"<Solver for {self._kernels.name}({', '.join(self.parameters)})>"


def _classes_for(kernels: Kernels) -> tuple[type[Process], type[BoundModel]]:
    """Each dimension's code is imported only for a model that needs it."""
    if kernels.obstacle or not kernels.has_density:
        return UnsolvedProcess, BoundModel
    if kernels.walls_move:
        from fpgen.api.moving_process import MovingProcess
        from fpgen.runtime.line.moving import MovingModel

        return MovingProcess, MovingModel
    if len(kernels.states) == 1:
        from fpgen.api.line_process import LineProcess
        from fpgen.runtime.line.model import LineModel

        return LineProcess, LineModel
    if len(kernels.states) > 2:
        from fpgen.api.space_process import SpaceProcess

        return SpaceProcess, BoundModel
    from fpgen.api.plane_process import PlaneProcess
    from fpgen.runtime.plane.model.bound import PlaneModel

    return PlaneProcess, PlaneModel
