"""The transition laws of cases.json, from closed forms and spectral expansions."""

import json
from pathlib import Path

import numpy as np
from declared import assert_frequencies, solver_of

CASES = {
    case["name"]: case
    for case in json.loads(Path(__file__).with_name("cases.json").read_text())
    if len(case["state"]) == 1
}


def process_of(case):
    boundary = case["boundary"] and tuple(case["boundary"][0])
    return solver_of(case["drift"][0], case["diffusion"][0][0], tuple(case["domain"][0]), boundary)(
        **case["params"]
    )


def points_of(case):
    return np.array(case["points"])[:, 0]


def assert_draws_match(draws, case, tol):
    assert_frequencies(draws, points_of(case), case["cdf"], tol)
    for end, mass in case["atoms"].items():
        assert_frequencies(draws != float(end), [0], [mass], tol)
