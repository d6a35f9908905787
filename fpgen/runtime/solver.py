"""A compiled model, waiting for its parameters."""

import difflib
import unicodedata

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.arguments import as_number
from fpgen.runtime.kernels import Kernels
from fpgen.runtime.process import Process


class Solver:
    """What `build` and `load` return. Call it with a value for each parameter to get a `Process`."""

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
        # Python normalises the names in a call, so that ϵ=1 arrives as ε.
        spellings = {unicodedata.normalize("NFKC", name): name for name in self.parameters}
        spellings |= {name: name for name in self.parameters}
        for name in parameters:
            if name not in spellings:
                close = difflib.get_close_matches(name, self.parameters, n=1)
                hint = f" Did you mean {close[0]}?" if close else ""
                raise InputError(f"{model} has no parameter {name}.{hint} {known}")
        given = {spellings[name]: value for name, value in parameters.items()}
        missing = [name for name in self.parameters if name not in given]
        if missing:
            raise InputError(f"{model} needs a value for {', '.join(missing)}. {known}")
        values = [as_number(name, given[name]) for name in self.parameters]
        return Process(self._kernels, np.array(values, dtype=np.float64))

    def __repr__(self) -> str:
        return f"<Solver for {self._kernels.name}({', '.join(self.parameters)})>"
