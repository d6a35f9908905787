"""`method="ratio"` on a new install, where it compiles only the module's own kernels."""

import functools
from collections.abc import Iterator
from unittest import mock

import startup
from timing import Case

BY_RATIO = (
    "import sys; from fpgen.generated.double_well import solver; "
    "law = solver(sigma=1).transition(0.5, 1, method='ratio'); "
    "sys.stdout.buffer.write(law.sample(10**5, rng=0).data)"
)


def on_a_new_machine() -> bytes:
    with mock.patch.object(startup, "SHIPPED", BY_RATIO):
        return startup.on_a_new_machine()


def cases() -> Iterator[Case]:
    yield Case(
        'the first process on a machine: import a shipped solver, draw 1e5 by method="ratio"',
        on_a_new_machine,
        'python -c "import numba"',
        functools.partial(startup.python, "import numba"),
        target=12,
        error=startup.error,
        repeats=3,
    )
