"""Random stationary laws in the plane, and their marginals, against closed forms.

Each model is built round its density p. With the drift (D + Q)∇log p + ∇·D, for a diffusivity D and
any constant antisymmetric Q, that density is stationary. Gauss quadrature then gives its mass.
"""

import functools

import numpy as np
from scipy import special

import fpgen

COUNT, MOST_RAISED, QUICK = 120, 0.08, (1,)
_POINTS = 300
_SHARES = [1e-3, 0.03, 0.3, 0.5, 0.7, 0.97, 0.999]

# The slopes of the potential U(u, v) of `_wells`, where u and v are x and y in other units.
_U, _V = "((x - shift)/unit)", "(y/unit)"
_SLOPES = (
    f"(depth*{_U}*({_U}^2 - split) - tilt - 2*bend*{_U}*({_V} - bend*{_U}^2 - lean*{_U})"
    f" - lean*({_V} - bend*{_U}^2 - lean*{_U}))",
    f"({_V} - bend*{_U}^2 - lean*{_U})",
)
_MODELS = {
    "wells": {
        "drift": [
            f"-unit*(s^2/2*{_SLOPES[0]} + (s*rho/2 - turn)*{_SLOPES[1]})",
            f"-unit*((s*rho/2 + turn)*{_SLOPES[0]} + {_SLOPES[1]}/2)",
        ],
        "diffusion": [["unit*s", 0], ["unit*rho", "unit*sqrt(1 - rho^2)"]],
    },
    "alleles": {
        "drift": [
            "x*(1 - x)*(g + h*y) + (a*(1 - x) - b*x)/2",
            "y*(1 - y)*(k + h*x) + (c*(1 - y) - d*y)/2",
        ],
        "diffusion": [["sqrt(x*(1 - x))", 0], [0, "sqrt(y*(1 - y))"]],
        "domain": [(0, 1), (0, 1)],
    },
    "immigration": {
        "drift": ["(a - x - h*x*y)/2", "r*(c - y - h*x*y)/2"],
        "diffusion": [["sqrt(x)", 0], [0, "sqrt(r*y)"]],
        "domain": [(0, None), (0, None)],
    },
    "box": {
        "drift": ["(g + h*y + depth*sin(6*x))/2", "r*(k + h*x)/2"],
        "diffusion": [[1, 0], [0, "sqrt(r)"]],
        "domain": [(0, 2), (0, 1)],
        "boundary": "reflecting",
    },
}


@functools.cache
def _solver(name):
    return fpgen.build(fpgen.Diffusion(["x", "y"], **_MODELS[name], name=name))


def _rule(lo, hi, below=1.0, above=1.0):
    """Points and log weights, for a function with these powers, less one, at the two ends."""
    s, weights = special.roots_jacobi(_POINTS, above - 1, below - 1)
    logs = np.log(weights * (hi - lo) / 2) - (below - 1) * np.log1p(s) - (above - 1) * np.log1p(-s)
    return lo + (hi - lo) * (1 + s) / 2, logs


def _wells(rng, wide):
    sometimes = lambda value: value * (rng.random() < 0.4)  # noqa: E731
    p = {"depth": wide(1, 60), "split": rng.choice([-0.5, 1, 1]), "tilt": rng.normal()}
    p |= {"bend": sometimes(rng.normal()), "lean": sometimes(2 * rng.normal())}
    p |= {"s": wide(0.3, 2) * (rng.random() < 0.7), "rho": sometimes(rng.uniform(-0.8, 0.8))}
    p["turn"] = rng.normal() * 0.5 if p["s"] else wide(0.1, 1)
    p["unit"] = unit = 10 ** sometimes(rng.uniform(-5, 5))
    p["shift"] = sometimes(unit * wide(1, 300))

    def log_density(x, y):
        u, v = (x - p["shift"]) / unit, y / unit
        ridge = v - p["bend"] * u**2 - p["lean"] * u
        return p["tilt"] * u - p["depth"] * (u**4 / 4 - p["split"] * u**2 / 2) - ridge**2 / 2

    reach = 1.2 + 3 * p["depth"] ** -0.25
    height = unit * (7 + abs(p["bend"]) * reach**2 + abs(p["lean"]) * reach)
    rules = _rule(p["shift"] - unit * reach, p["shift"] + unit * reach), _rule(-height, height)
    return p, log_density, rules


def _alleles(rng, wide):
    p = {name: wide(0.02, 8) for name in "abcd"}
    p |= {name: rng.normal() * wide(1, 20) for name in "ghk"}

    def log_density(x, y):
        first = special.xlogy(p["a"] - 1, x) + special.xlog1py(p["b"] - 1, -x)
        second = special.xlogy(p["c"] - 1, y) + special.xlog1py(p["d"] - 1, -y)
        return first + second + 2 * (p["g"] * x + p["k"] * y + p["h"] * x * y)

    return p, log_density, (_rule(0, 1, p["a"], p["b"]), _rule(0, 1, p["c"], p["d"]))


def _immigration(rng, wide):
    p = {"a": wide(0.03, 30), "c": wide(0.03, 30), "h": wide(0.01, 2), "r": wide(0.05, 20)}

    def log_density(x, y):
        return (p["a"] - 1) * np.log(x) + (p["c"] - 1) * np.log(y) - x - y - p["h"] * x * y

    return p, log_density, [_rule(0, 30 + 3 * p[name], p[name]) for name in "ac"]


def _box(rng, wide):
    p = {name: rng.normal() * wide(1, 10) for name in "ghk"}
    p |= {"depth": wide(1, 50), "r": wide(0.05, 20)}

    def log_density(x, y):
        return p["g"] * x + p["k"] * y + p["h"] * x * y - p["depth"] * np.cos(6 * x) / 6

    return p, log_density, (_rule(0, 2), _rule(0, 1))


def pose(seed):
    rng = np.random.default_rng(seed)
    family = (_wells, _alleles, _wells, _immigration, _wells, _box)[seed % 6]
    parameters, log_density, rules = family(rng, lambda lo, hi: lo * (hi / lo) ** rng.random())
    process = _solver(family.__name__[1:])(**parameters)
    return repr(process), functools.partial(_judge, process, log_density, rules)


def _judge(process, log_density, rules, tol=1e-3):
    law = process.stationary()
    (first, first_logs), (second, second_logs) = rules
    logs = log_density(first[:, None], second) + first_logs[:, None] + second_logs
    total = special.logsumexp(logs)
    masses = np.exp(logs - total)
    # The points come from the true law, so that a well which was missed would show.
    i, j = np.unravel_index(
        np.random.default_rng(0).choice(masses.size, 300, p=masses.ravel()), masses.shape
    )
    errors = [
        law.logpdf(np.column_stack([first[i], second[j]]))
        - log_density(first[i], second[j])
        + total
    ]
    for k, (x, weights) in enumerate(rules):
        own, marginal = masses.sum(axis=1 - k), law.marginal(k)
        places = np.searchsorted(np.cumsum(own), _SHARES)
        errors.append(marginal.logpdf(x[places]) - np.log(own[places]) + weights[places])
        mean = own @ x
        errors.append([(marginal.mean() - mean) / np.sqrt(own @ (x - mean) ** 2)])
    return np.abs(np.concatenate(errors)).max() / tol
