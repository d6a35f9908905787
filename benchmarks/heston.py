"""The law of Heston's model that two peers are compared on."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fpgen.generated.heston import solver

_REFERENCES = Path(__file__).parents[1] / "tests" / "plane" / "coupled.json"
(REFERENCE,) = (c for c in json.loads(_REFERENCES.read_text()) if c["name"] == "heston_feller_met")
PARAMETERS, START, TIME = REFERENCE["params"], REFERENCE["x0"], REFERENCE["t"]
POINTS, DENSITY = np.array(REFERENCE["points"]), np.exp(REFERENCE["logpdf"])


def law() -> Any:
    return solver(**PARAMETERS).transition(START, TIME)
