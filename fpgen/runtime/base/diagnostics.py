"""The record of how a law was solved."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What `law.diagnostics` returns. It is for reading: its fields may change."""

    scheme: str
    nodes: int
    """The unknowns of the final solution."""
    steps: int
    """The time steps that led to it."""
    error: float
    tol: float

    def __repr__(self) -> str:
        return (
            f"scheme  {self.scheme}\nnodes   {self.nodes:,}\nsteps   {self.steps:,}\n"
            f"error   {self.error:.1e}, for tol={self.tol:g}"
        )
