"""Asks for the same numbers by every route that can give them, on models that are chosen to hurt.

Each model is dx = (c·feature − k·x) dt + noise dW. The routes are compared with `transition`, and
that with the exact normal law where the feature depends on time alone. A new scheme joins by adding
a function to ROUTES, which returns its errors as shares of what the two tolerances allow.
"""

import functools
import math
import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from choices import pick, signed, spread
from scipy import integrate, stats

import fpgen

COUNT, MOST_RAISED, QUICK = 1000, 0.02, (0, 3, 4)

TOL, RATIO_TOL, PATH_TOL, PLANE_TOL = 1e-6, 1e-4, 1e-4, 1e-3
SHARES = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
FEW_DRAWS, MANY_DRAWS = 4_000, 100_000
"""The series draws the first, and solved laws or substeps the second."""


@functools.lru_cache(maxsize=64)
def declared(feature, noise, wall=None, coordinates=1):
    drift = f"c*({feature}) - k*x"
    if coordinates == 1:
        return fpgen.Diffusion("x", drift, noise, domain=wall and (0, None), boundary=wall)
    # The wall hands the paths' steps near it from the series to the substeps.
    walls = {"domain": [(None, None), (0, None)], "boundary": "reflecting"}
    return fpgen.Diffusion(["x", "y"], [drift, 0], [[noise, 0], [0, 1]], **walls)


@functools.lru_cache(maxsize=64)
def built(*declaration):
    return fpgen.build(declared(*declaration))


@functools.lru_cache(maxsize=64)
def loaded(*declaration):
    with tempfile.TemporaryDirectory() as folder:
        return fpgen.load(fpgen.generate(declared(*declaration), Path(folder, "solver.py")))


@dataclass
class Case:
    feature: str
    values: dict
    x0: float
    t0: float
    t: float
    noise: str = "s"
    tripled: str | None = None
    """Three times the feature, written so that only its numbers differ."""
    forcing: Callable | None = field(default=None, repr=False)
    """The feature, if it depends on time alone."""
    marks: tuple = field(default=(), repr=False)
    """Times around which that must be integrated with care."""
    ends: tuple = ()
    """States at which to compare, besides the law's own quantiles."""
    is_smooth: bool = True
    """Whether the ratio method is expected to take it."""
    is_blurred: bool = True
    """Whether the noise is enough for `smooth`, which refuses a path that is all but certain."""
    wall: str | None = None
    """The kind of a wall at 0."""
    in_plane: bool = False
    plane_draws: int = FEW_DRAWS

    def bound(self, solver, **changes):
        return solver(**{name: (self.values | changes)[name] for name in solver.parameters})

    @functools.cached_property
    def process(self):
        return self.bound(built(self.feature, self.noise, self.wall))

    @functools.cached_property
    def law(self):
        return self.law_of(self.process)

    def law_of(self, process, **options):
        return process.transition(self.x0, self.t, t0=self.t0, **options)

    @functools.cached_property
    def x(self):
        return np.append(self.law.icdf(SHARES), self.ends)

    def log_misses(self, logs):
        """Beyond the quantiles of a millionth, the promise is relative."""
        own, tails = self.law.logpdf(self.x), np.minimum(self.law.cdf(self.x), self.law.sf(self.x))
        return np.abs(logs - own) / (2 * TOL * np.where(tails < 1e-6, np.abs(own) + 1, 1))


def usual_values(rng):
    k = pick(rng, 0.0, spread(rng, 0.05, 2))
    return {"c": signed(rng, 0.3, 3), "k": k, "s": spread(rng, 0.2, 1.5)}


def in_step(rng):
    """Seasons that are flat at whole times, between which the steps run."""
    feature, forcing = pick(
        rng,
        ("sin(pi*n*t)^4", lambda t: np.sin(np.pi * t) ** 4),
        ("sin(pi*n*t)^10", lambda t: np.sin(np.pi * t) ** 10),
        ("(1 - cos(2*pi*n*t))^3/4", lambda t: (1 - np.cos(2 * np.pi * t)) ** 3 / 4),
        ("exp(8*(cos(2*pi*n*t + pi) - 1))", lambda t: np.exp(-8 * (np.cos(2 * np.pi * t) + 1))),
    )
    n, t0 = pick(rng, 1, 1, 2, 4, 12), float(pick(rng, 0, 0, 3, 1990))
    t = t0 + pick(rng, 1, 1, 2, 3) / pick(rng, 1, n)
    marks = tuple(np.arange(t0, t, 0.5 / n))
    values = usual_values(rng) | {"n": n}
    return Case(feature, values, rng.normal(), t0, t, forcing=lambda t: forcing(n * t), marks=marks)


def flat_at_both_ends(rng):
    """In time, or in the state along a flow that the noise hardly blurs."""
    values = usual_values(rng) | {"h": spread(rng, 0.2, 3)}
    h = values["h"]
    if rng.random() < 0.5:
        feature, forcing = "256*(t/h)^4*(1 - t/h)^4", lambda t: (4 * t / h * (1 - t / h)) ** 4
        return Case(feature, values, rng.normal(), 0.0, h, forcing=forcing)
    values |= {"c": abs(values["c"]), "k": 0.0, "s": spread(rng, 1e-3, 0.1)}
    feature = pick(rng, "1 + sin(pi*x/h)^6/2", "1 - (1 - cos(2*pi*x/h))^2/8")
    t = h / values["c"]
    is_blurred = h < 100 * values["s"] * math.sqrt(t)
    return Case(feature, values, 0.0, 0.0, t, is_smooth=False, is_blurred=is_blurred)


def pulse(rng):
    feature, shape = pick(
        rng,
        ("exp(-((t - m)/w)^2)/w", lambda u: np.exp(-u * u)),
        ("w/((t - m)^2 + w^2)/2", lambda u: 0.5 / (u * u + 1)),
        ("(1 - tanh((t - m)/w)^2)/w", lambda u: 1 - np.tanh(u) ** 2),
    )
    t = spread(rng, 0.3, 3)
    m, w = t * pick(rng, 0.5, rng.uniform(0.02, 0.98)), t * spread(rng, 1e-6, 0.05)
    marks = m + w * np.outer([-1, 1], 3.0 ** np.arange(14)).ravel()
    case = Case(feature, usual_values(rng) | {"m": m, "w": w}, rng.normal(), 0.0, t)
    case.forcing, case.marks, case.is_smooth = (
        lambda t: shape((t - m) / w) / w,
        marks,
        w > 0.003 * t,
    )
    return case


def bump(rng):
    """In the drift, where its integral makes a barrier, or in the noise."""
    values, t = usual_values(rng), spread(rng, 0.3, 2)
    width = values["s"] * math.sqrt(t)
    values |= {"m": width * rng.uniform(-1.5, 1.5), "w": width * spread(rng, 1e-4, 0.3)}
    values["c"] *= values["s"] ** 2 / 4
    feature, noise = pick(
        rng,
        ("exp(-((x - m)/w)^2)/w", "s"),
        ("w/((x - m)^2 + w^2)/2", "s"),
        ("1", "s*(1 - exp(-((x - m)/w)^2)/2)"),
    )
    case = Case(feature, values, 0.0, 0.0, t, noise, is_smooth=values["w"] > 0.1 * width)
    if values["w"] < 0.01 * width:  # the series would take minutes to walk paths across it
        case.plane_draws = MANY_DRAWS
    return case


def table(rng):
    """Of more than 16 pieces, whose numbers are globals of the kernel."""
    levels, in_time = rng.integers(-99, 100, 20) / 50, rng.random() < 0.6
    u, knots = ("t", np.arange(1, 20) / 10) if in_time else ("x", np.arange(-9, 10) / 4)

    def written(scale):
        rows = [f"({scale * c:.2f}, {u} < {knot})" for c, knot in zip(levels, knots, strict=False)]
        return f"Piecewise({', '.join(rows)}, ({scale * levels[-1]:.2f}, True))"

    values = usual_values(rng) | {"c": signed(rng, 0.3, 1), "s": spread(rng, 0.7, 1.5)}
    case = Case(written(1), values, pick(rng, 0.0, 0.1), 0.0, 2.0, tripled=written(3))
    if in_time:
        case.forcing, case.marks = lambda t: levels[np.searchsorted(knots, t, "right")], knots
    case.is_smooth = in_time
    return case


def on_a_kink(rng):
    """The start, an end, or both lie on it."""
    feature, noise = pick(
        rng,
        ("Abs(x - m)", "s"),
        ("Piecewise((1, x < m), (-1/2, True))", "s"),
        ("Max(x - m, 0)", "s*Piecewise((1, x < m), (5/2, True))"),
    )
    values = usual_values(rng) | {"c": signed(rng, 0.3, 1), "m": pick(rng, 0.0, 0.09, rng.normal())}
    t, m = spread(rng, 0.01, 1), values["m"]
    x0 = m + pick(rng, 0.0, 0.0, rng.normal()) * values["s"] * math.sqrt(t)
    # Where the noise jumps, the density has two values on the threshold.
    return Case(feature, values, x0, 0.0, t, noise, ends=(m,) * (noise == "s"), is_smooth=False)


def beside_a_wall(rng):
    """A drift that points away from it, so that it is touched often and holds little mass."""
    feature = pick(rng, "1", "exp(-x/w)/w", "1 + sin(pi*t)^4")
    values = {"c": spread(rng, 2, 12), "s": 1.0, "w": spread(rng, 1e-3, 0.3)}
    values["k"] = pick(rng, 0.0, values["c"])
    start = spread(rng, 0.5, 1.5), 0.0, float(pick(rng, 1, 2))
    return Case(feature, values, *start, is_smooth=False, wall="reflecting")


FAMILIES = [in_step, flat_at_both_ends, pulse, bump, on_a_kink] * 2 + [table, beside_a_wall]


def by_closed_form(case, rng):
    if case.forcing is None:
        return []
    c, k, s = (case.values[name] for name in "cks")
    knots = np.unique(np.clip([case.t0, *case.marks, case.t], case.t0, case.t))
    pushes = [
        integrate.quad(lambda t: case.forcing(t) * np.exp(k * (t - case.t)), a, b, epsabs=1e-11)[0]
        for a, b in zip(knots, knots[1:], strict=False)
    ]
    length = case.t - case.t0
    variance = s * s * (-math.expm1(-2 * k * length) / (2 * k) if k else length)
    mean = case.x0 * math.exp(-k * length) + c * math.fsum(pushes)
    return 2 * case.log_misses(stats.norm.logpdf(case.x, mean, math.sqrt(variance)))


def by_logpdf(case, rng):
    return case.log_misses(case.process.logpdf(case.x0, case.x, case.t, t0=case.t0))


def by_ratio(case, rng):
    if not case.is_smooth:
        return []
    law = case.law_of(case.process, method="ratio")
    return np.abs(law.cdf(case.x) - case.law.cdf(case.x)) / (RATIO_TOL + TOL)


def sampling_misses(draws, x, shares, tol):
    seen = np.searchsorted(np.sort(draws), x, "right") / draws.size
    # Five standard errors, which the suite's 30,000 comparisons pass by chance once in 60 runs.
    return np.abs(seen - shares) / (tol + 5 * np.sqrt(shares * (1 - shares) / draws.size))


def by_paths(case, rng):
    x, misses = case.x[: SHARES.size], []
    for count in FEW_DRAWS, MANY_DRAWS:
        ends = case.process.paths(case.x0, [case.t0, case.t], count, rng=rng)[:, 1]
        misses += list(sampling_misses(ends, x, SHARES, PATH_TOL))
    return misses


def by_bridges(case, rng):
    """Against the Chapman-Kolmogorov equation, on 400 quantiles of the law halfway."""
    process, halfway, end = case.process, (case.t0 + case.t) / 2, case.x[2]
    z = process.transition(case.x0, halfway, t0=case.t0).icdf((np.arange(400) + 0.5) / 400)
    solved = z[np.r_[0, 2, 6:400:16, 397, 399]]
    logs = process.logpdf(solved, end, case.t, t0=halfway, tol=1e-3)
    weights = np.exp(np.interp(z, solved, logs))
    shares = np.cumsum(weights) / weights.sum()
    inner = np.searchsorted(shares, SHARES[1:-1])
    middles = process.bridges(case.x0, end, [case.t0, halfway, case.t], FEW_DRAWS, rng=rng)[:, 1]
    return sampling_misses(middles, z[inner], shares[inner], 2 * weights.max() / weights.sum())


def by_hidden_path(case, rng):
    sd, seen = case.law.std() * spread(rng, 0.3, 2), case.x[rng.integers(1, 4)]
    chance = case.law.expect(lambda x: stats.norm.pdf(seen, x, sd))
    mean = case.law.expect(lambda x: (x - seen) / sd * stats.norm.pdf(seen, x, sd)) / chance
    start = {"x0": case.x0, "t0": case.t0}
    logs = [
        case.process.loglik([case.t], fpgen.Gaussian(np.full((count, 1), seen), sd), **start)[0]
        for count in (1, 8)
    ]
    misses = list(np.subtract(logs, math.log(chance)))
    if case.is_blurred:
        smoothed = case.process.smooth([case.t], fpgen.Gaussian([seen], sd), **start).mean()[0]
        misses.append((smoothed - seen) / sd - mean)
    return np.abs(misses) / (3 * TOL)


def by_pickles(case, rng):
    process, law = pickle.loads(pickle.dumps((case.process, case.law)))
    return [*case.log_misses(law.logpdf(case.x)), *by_another(case, process)]


def by_generated_file(case, rng):
    return by_another(case, case.bound(loaded(case.feature, case.noise, case.wall)))


def by_a_similar_model(case, rng):
    """Three times the feature, at a third of its weight, is the same diffusion."""
    solver = built(case.tripled or f"3*({case.feature})", case.noise, case.wall)
    return by_another(case, case.bound(solver, c=case.values["c"] / 3))


def by_another(case, process):
    return case.log_misses(case.law_of(process).logpdf(case.x))


def by_the_plane(case, rng):
    """Beside a reflected Brownian motion that has nothing to do with it."""
    if not case.in_plane:
        return []
    process, x = case.bound(built(case.feature, case.noise, None, 2)), case.x[: SHARES.size]
    start, length = [case.x0, pick(rng, 0.1, 20.0)], case.t - case.t0
    other = math.log(stats.norm.pdf([0, 2 * start[1]], scale=math.sqrt(length)).sum())
    logs = process.logpdf(start, [[each, start[1]] for each in x], case.t, t0=case.t0)
    ends = process.paths(start, [case.t0, case.t], case.plane_draws, rng=rng)[:, 1, 0]
    in_logs = np.abs(logs - other - case.law.logpdf(x)) / (PLANE_TOL + TOL)
    return [*in_logs, *sampling_misses(ends, x, SHARES, PLANE_TOL)]


ROUTES = [
    by_closed_form,
    by_logpdf,
    by_ratio,
    by_paths,
    by_bridges,
    by_hidden_path,
    by_pickles,
    by_generated_file,
    by_a_similar_model,
    by_the_plane,
]


def judge(case, rng):
    """The worst disagreement. A route that refuses hides none among the others."""
    misses, refusals = {}, []
    for route in ROUTES:
        try:
            misses[route.__name__] = float(np.max(route(case, rng), initial=0.0))
        except fpgen.AccuracyError as error:
            refusals.append(f"{route.__name__}: {error}")
    if wrong := {name: miss for name, miss in misses.items() if not miss <= 1}:
        print("These routes disagree:", wrong, flush=True)
    elif refusals:
        raise fpgen.AccuracyError(" ".join(refusals))
    return float(np.max([*misses.values()]))


def pose(seed):
    rng = np.random.default_rng(seed)
    case = FAMILIES[seed % len(FAMILIES)](rng)
    # A law in the plane costs as much as all the other routes, and its noise cannot jump.
    is_plain = not (case.tripled or case.wall or "Piecewise" in case.noise)
    case.in_plane = is_plain and rng.random() < 0.2
    return case, lambda: judge(case, rng)
