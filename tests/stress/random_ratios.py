"""Judges `method="ratio"` against the default solver, on seeded random models.

None has a reflecting wall or a drift that jumps.
"""

import functools

import numpy as np
from choices import pick, signed, spread

import fpgen

COUNT, MOST_RAISED, QUICK = 300, 0.1, range(3)

SHARES = np.array([1e-5, 1e-3, 0.01, *np.linspace(0.03, 0.97, 33), 0.99, 1 - 1e-3, 1 - 1e-5])
DRAWS = 100_000
LOGISTIC = fpgen.Diffusion("y", "y*(1 - y)*(1 - 2*y)/2", "y*(1 - y)", domain=(0, 1))
PROPOSALS = {
    None: None,
    "ou": fpgen.Diffusion("y", "-y/2", 1),
    "gbm": fpgen.Diffusion("y", "y/4", "y", domain=(0, None)),
    "logistic": LOGISTIC,
}


@functools.cache
def solver_of(drift, noise, domain, boundary, proposal):
    state = "x" if isinstance(drift, str) else ["x", "y"]
    model = fpgen.Diffusion(state, drift, noise, domain=domain, boundary=boundary)
    return fpgen.build(model, PROPOSALS[proposal])


class Case:
    def __init__(self, drift, noise, x0, t, domain=None, boundary=None, proposal=None, **values):
        self.declared, self.x0, self.t = (drift, noise, domain, boundary, proposal), x0, t
        solver = solver_of(*self.declared)
        self.process = solver(**{name: values[name] for name in solver.parameters})

    def __repr__(self):
        return f"{self.declared}, {self.process.parameters}, x0={self.x0}, t={self.t}"


def on_the_line(rng):
    drift, noise = pick(
        rng,
        ("a*x + b*x**2 - c*x**3", "s"),
        ("a + b*x**3 - c*x**5", "s"),
        ("(a + b*x)/(c + x**2)", "s"),
        ("a*sin(c*x) + b/4", "s"),
        ("a*cos(2*x) - c*tanh(x) + b*exp(-x**2)", "s"),
        ("a - c*x", "s*sqrt(1 + x**2)"),
        ("a*Abs(x) - (c + 3)*x + b*Max(1 - x, 0)/4", "s"),
    )
    values = {"a": signed(rng, 0.1, 3), "b": signed(rng, 0.1, 3), "c": spread(rng, 0.1, 3)}
    t = spread(rng, 1e-4, 3 if "x" in noise else 30)
    proposal = pick(rng, None, None, "ou")
    return Case(drift, noise, rng.normal(), t, proposal=proposal, s=spread(rng, 0.2, 1.5), **values)


def on_the_half_line(rng):
    s, c = spread(rng, 0.1, 1.5), spread(rng, 0.1, 3)
    drift, noise, a, proposal = pick(
        rng,
        ("a - c*x", "s*sqrt(x)", s * s / 2 * spread(rng, 1, 30), None),
        ("a - c*x", "s*sqrt(x)", s * s / 2 * rng.uniform(-2, 0.9), None),
        ("a - c*x", "s", signed(rng, 0.1, 5), None),
        ("a*x - c*x**2", "s*x", signed(rng, 0.1, 3), pick(rng, None, "gbm")),
        ("a - c*x", "s*x**e", spread(rng, 0.1, 3), None),
        ("a*x", "s*x**e", signed(rng, 0.01, 0.5), None),
    )
    start = spread(rng, 0.01, 3), spread(rng, 1e-3, 10)
    values = {"a": a, "c": c, "s": s, "e": rng.uniform(0.55, 0.95 if drift == "a*x" else 1.6)}
    return Case(drift, noise, *start, (0, None), ("absorbing", None), proposal, **values)


def between_two_walls(rng):
    a, b = (pick(rng, 0, spread(rng, 0.5, 5)) for _ in range(2))
    return Case(
        "x*(1 - x)*(g + h*(1 - 2*x)) + a*(1 - x) - b*x",
        "sqrt(x*(1 - x))",
        1 / (1 + np.exp(2 * rng.normal())),
        spread(rng, 1e-3, 5),
        (0, 1),
        proposal=pick(rng, None, "logistic"),
        g=signed(rng, 0.1, 60),
        h=signed(rng, 0.1, 20),
        a=a,
        b=b,
    )


def changing_in_time(rng):
    drift, noise, domain = pick(
        rng,
        ("a*sin(w*t) + x - x**3", "s", None),
        ("a*Heaviside(t - m) - x", "s*(1 + Heaviside(t - 2*m))", None),
        ("30*a*exp(-(50*(t - m))**2) - x", "s", None),
        ("a*x*(1 - x)", "s*(1 + sin(w*t)/2)*sqrt(x*(1 - x))", (0, 1)),
        ("(2 + cos(w*t))*s**2 - x", "s*sqrt(x)", (0, None)),
    )
    values = {"a": signed(rng, 0.1, 3), "w": spread(rng, 1, 20), "m": rng.uniform(0.05, 0.5)}
    start = rng.uniform(0.1, 0.9), spread(rng, 0.05, 3)
    return Case(drift, noise, *start, domain, s=spread(rng, 0.3, 1.2), **values)


def in_the_plane(rng):
    drift, noise, domain = pick(
        rng,
        (("a*y - x - x**3", "b*x - y"), (("s", 0), ("r", 1)), None),
        (("x*(1 - y)", "y*(x - 1)"), (("s*x/3", 0), (0, "y/5")), ((0, None),) * 2),
        (("a*sin(y) - x", "s**2 - y"), ((1, 0), (0, "s*sqrt(y)")), ((None, None), (0, None))),
        (
            ("3*a*x*(1 - x)*y", "3*b*y*(1 - y)*x"),
            (("sqrt(x*(1 - x))", 0), (0, "sqrt(y*(1 - y))")),
            ((0, 1),) * 2,
        ),
    )
    values = {"a": signed(rng, 0.1, 3), "b": signed(rng, 0.1, 3), "r": rng.uniform(-1.5, 1.5)}
    start = rng.uniform(0.2, 0.8, 2).tolist(), spread(rng, 0.01, 1.5)
    return Case(drift, noise, *start, domain, s=spread(rng, 0.3, 1.2), **values)


FAMILIES = [on_the_line, on_the_half_line, between_two_walls] * 3
FAMILIES += [changing_in_time, changing_in_time, in_the_plane]


def miss_on_the_line(law, exact, rng):
    lowest = exact.atoms.get(0.0, 0.0)
    x = exact.icdf(np.minimum(lowest + SHARES * (1 - exact.absorbed), 1))
    x = x[~np.isin(x, [*exact.atoms])]
    misses = [abs(law.atoms[end] - mass) for end, mass in exact.atoms.items()]
    misses += list(np.abs(law.cdf(x) - exact.cdf(x)))
    if exact.absorbed < 1 - 1e-6:
        misses += list(np.abs(law.pdf(x) - exact.pdf(x)) / exact.pdf(x).max())
    shares, seen = exact.cdf(x), np.searchsorted(np.sort(law.sample(DRAWS, rng)), x, "right")
    noise = 5 * np.sqrt(np.abs(shares * (1 - shares)) / DRAWS) + 3 / DRAWS
    return np.max([*misses, *(np.abs(seen / DRAWS - shares) - noise)]) / 1e-4


def miss_in_the_plane(law, exact, rng):
    x = exact.sample(2000, rng)
    x = x[~np.isin(x, [0, 1]).any(axis=1)]
    in_pdf = np.abs(law.pdf(x) - exact.pdf(x)).max() / exact.pdf(x).max()
    return np.max([in_pdf, abs(law.absorbed - exact.absorbed)]) / 1e-3


def judge(case, rng):
    """The error as a share of the tolerance. None if the judge itself fails."""
    in_plane = np.ndim(case.x0) > 0
    try:
        exact = case.process.transition(case.x0, case.t, tol=1e-4 if in_plane else 1e-6)
    except fpgen.AccuracyError:
        return None
    law = case.process.transition(case.x0, case.t, method="ratio")
    return float((miss_in_the_plane if in_plane else miss_on_the_line)(law, exact, rng))


def pose(seed):
    rng = np.random.default_rng(seed)
    case = FAMILIES[seed % len(FAMILIES)](rng)
    return case, lambda: judge(case, rng)
