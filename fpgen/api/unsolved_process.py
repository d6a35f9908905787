"""A model that could be built and bound, but whose laws no scheme can solve."""

from typing import Any, NoReturn

from fpgen.api.process import Process
from fpgen.errors import ModelError
from fpgen.runtime.model.bound import BoundModel


class UnsolvedProcess(Process[BoundModel]):
    """Whatever needs a law raises a `ModelError` that gives the module's own reason."""

    _default_tol, _default_path_tol = 1e-3, 1e-3

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ModelError(f"{self._model.name} has no law that fpgen can solve, because {self._why}")

    _transition = _by_ratio = _logpdf = _paths = bridges = thin = ratio_on_grid = _refuse
    first_passage = stationary = _refuse

    @property
    def walls(self) -> NoReturn:
        self._refuse()

    @property
    def _why(self) -> str:
        kernels = self._model.kernels
        if not kernels.has_density:
            return (
                "its noise never spreads in some direction, so its law has no density. Give that "
                "direction noise, or leave out a coordinate that the others and time determine."
            )
        return str(kernels.obstacle)
