"""Peak memory, each in a process of its own."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass

_PROBE = """
import resource, numpy
from fpgen.generated.{model} import solver
def work(size): return {call}
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
{warm_up}
before = peak()
output = work({size})
print(peak() - before, output.nbytes)
"""
# A child's ru_maxrss starts at its parent's peak, so a small process stands between the two.
_RELAY = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Footprint:
    """A row of the table that is measured in megabytes."""

    name: str
    against: str
    probe: str
    allowance: float
    output_is_free: bool

    def measure(self) -> tuple[float, float]:
        """The growth of the peak, and its limit."""
        command = [sys.executable, "-c", _RELAY, sys.executable, "-c", self.probe]
        # The first run may compile, and the compiler's peak would hide the work's.
        for _ in range(2):
            growth, output = map(int, subprocess.check_output(command).split())
        return growth * _BYTES_PER_UNIT / 1e6, self.allowance + self.output_is_free * output / 1e6


def cases() -> Iterator[Footprint]:
    paths = "solver(sigma=1).paths(0.5, numpy.linspace(0, 1, 101), size, rng=0)"
    for power in (5, 6):
        yield Footprint(
            f"peak memory: 1e{power} double-well paths of 100 steps",
            "the output plus 200 MB",
            _PROBE.format(model="double_well", call=paths, warm_up="work(10)", size=10**power),
            allowance=200,
            output_is_free=True,
        )
    draws = "solver(h=10.0).transition([0.4, 0.5], 0.2).sample(size, rng=0)"
    yield Footprint(
        "peak memory: two loci, solve and 1e6 draws, with the loading of compiled code",
        "500 MB",
        # No warm-up, since it would hold the solve's own peak.
        _PROBE.format(model="two_locus_wright_fisher", call=draws, warm_up="", size=10**6),
        allowance=500,
        output_is_free=False,
    )
