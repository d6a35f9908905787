"""The law of a 1-D diffusion at one time, from the adaptive solver."""

from fpgen.runtime.line.interpolated_law import InterpolatedLaw
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.solution import solve

MARCH = "spectral elements for the log density on a moving mesh, with ESDIRK5(4) steps"


class LineTransition(InterpolatedLaw):
    _scheme = MARCH

    def __init__(self, model: LineModel, x0: float, t0: float, t: float, tol: float) -> None:
        self.x0, self.t0, self.t = x0, t0, t
        geometry = model.geometry(t0, t)
        walls = zip(model.domain, geometry.walls, strict=True)
        is_stuck = any(x0 == end and wall.kind == "absorbing" for end, wall in walls)
        super().__init__(model, geometry, tol, x0 if is_stuck else None)

    def _solve(self, depth: float, atoms: tuple[float, float] = (1.0, 1.0)) -> LineSolution:
        """`atoms` are the sizes down to which each keeps a relative accuracy."""
        model, duration = self.model, self.t - self.t0
        mapping = model.mapping_from(self.geometry, self.x0, self.t0, duration, self.tol)
        return solve(model, self.geometry, mapping, self.t0, [duration], self.tol, depth, atoms)[0]

    def _solve_small_atom(self, depth: float, side: int) -> float:
        size = self.solution(depth).atoms[side]
        return self._solve(depth, (1.0, size) if side else (size, 1.0)).atoms[side]
