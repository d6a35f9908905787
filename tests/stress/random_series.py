"""Judges the short-step series on seeded random models, where it is closest to failing.

Each case begins with a step that is too long for the series, and shortens it until the series takes
every point of the bulk. Whatever it takes on the way is judged, through `logpdf` and `loglik`, and
paths are drawn over one of those steps. The judges are the 1-D solver, products of its laws seen
through a linear map, and linear SDEs in bent coordinates.
"""

import functools
import math

import numpy as np
import sympy as sp
from bent_space import BentSpace
from choices import pick, signed, spread
from closed_forms import ou_moments
from scipy import stats

import fpgen
from fpgen.runtime.ratio.series.densities import log_densities

COUNT, MOST_RAISED, QUICK = 400, 0.02, (0, 1, 2)

SCORES = np.array([-4.7, -3.7, -2.5, -1.5, -0.7, 0.0, 0.7, 1.5, 2.5, 3.7, 4.7])
FAR_SCORES = np.array([-15.0, -10.0, -7.0, 7.0, 10.0, 15.0])
SHARES = stats.norm.cdf(SCORES[1:-1])
JUDGE_TOL = 1e-8
MOST_WORK = {1: 1e8, 2: 1e8, 3: 1.5e9, 4: 1.5e9}
"""What the public calls allow the series, or in space enough to split two steps."""
MOST_RUNGS, PATHS = 12, 10_000
HALF_LINE = (0, None)
# The rows take a 1-D model and OU processes to the state. A wall must stay parallel to an axis.
ACROSS = np.array([[0.8, -0.6, 0.25], [0.6, 0.8, -0.5], [-0.25, 0.5, 1.0]])
SHEARED = np.tril(ACROSS) / np.diag(ACROSS)[:, None]


def bound(solver, values):
    return solver(**{name: values[name] for name in solver.parameters})


@functools.cache
def solver_of(drift, noise, domain, wall, size):
    """With more coordinates, it is the first of some independent ones, which are then mixed."""
    boundary = wall and tuple(end is not None and wall or None for end in domain)
    line = fpgen.Diffusion("x", drift, noise, domain=domain, boundary=boundary)
    if size == 1:
        return fpgen.build(line)
    mixing = sp.Matrix((SHEARED if domain else ACROSS)[:size, :size]).applyfunc(sp.nsimplify)
    states = sp.symbols(f"x:{size}")
    first, *others = mixing.inv() * sp.Matrix(states)
    drift, noise = (
        f.xreplace({x: first for x in f.free_symbols if x.name == "x"})
        for f in (line.drift, line.diffusion)
    )
    free = [(None, None)] * (size - 1)
    model = fpgen.Diffusion(
        list(states),
        list(mixing * sp.Matrix([drift, *(-z for z in others)])),
        (mixing * sp.diag(noise, *[1] * len(others))).tolist(),
        domain=domain and [domain, *free],
        boundary=wall and [boundary, *free],
    )
    return fpgen.build(model)


class LineCase:
    """A 1-D model, alone or mixed with OU processes. The solver judges it."""

    def __init__(self, drift, noise, x0, longest, domain=None, wall=None, size=1, t0=0.0, **values):
        self._declared, self._x0 = (drift, noise, domain, wall), x0
        self.size, self.t0, self.longest = size, t0, longest
        self._line = bound(solver_of(*self._declared, 1), values)
        self.process = bound(solver_of(*self._declared, size), values)
        self._mixing = (SHEARED if domain else ACROSS)[:size, :size] if size > 1 else np.eye(1)
        self.x0 = self._states(np.array([x0, 0.5, 0.5][:size]))
        self.has_paths = size < 3 or not (wall or "Abs" in drift)

    def __repr__(self):
        return (
            f"{self._declared} in {self.size}-D, {self.process.parameters}, x0={self._x0}, "
            f"t0={self.t0}"
        )

    def ends(self, t, rng):
        """States at `t`, which of them are in the bulk, and a function for their log densities."""
        law = self._line.transition(self._x0, t, t0=self.t0, tol=JUDGE_TOL)
        lowest, (lo, hi) = law.atoms.get(0.0, 0.0), self._declared[2] or (None, None)
        x = law.icdf(np.minimum(lowest + stats.norm.cdf(SCORES) * (1 - law.absorbed), 1))
        x = np.append(x, x[SCORES == 0] + FAR_SCORES * (x[SCORES == 0.7] - x[SCORES == -0.7]) / 1.4)
        others = rng.standard_normal((x.size, self.size - 1))
        scores = np.column_stack([np.append(SCORES, FAR_SCORES), others])
        inside = (x > (-np.inf if lo is None else lo)) & (x < (np.inf if hi is None else hi))
        x, others, scores = x[inside], others[inside], scores[inside]
        mean, width = ou_moments(0.5, t - self.t0, 1.0)
        rest = stats.norm.logpdf(others).sum(axis=1) - (self.size - 1) * math.log(width)
        rest -= np.linalg.slogdet(self._mixing)[1]
        states = self._states(np.column_stack([x, mean + width * others]))
        return states, in_bulk(scores), lambda which: law.logpdf(x[which]) + rest[which]

    def shares_below(self, draws, t):
        """For each hidden coordinate: the shares of draws below some quantiles, and of its law."""
        law = self._line.transition(self._x0, t, t0=self.t0)
        first, *others = np.linalg.solve(self._mixing, draws.reshape(len(draws), -1).T)
        levels, (mean, width) = law.icdf(SHARES), ou_moments(0.5, t - self.t0, 1.0)
        yield (first[:, None] <= levels).mean(axis=0), law.cdf(levels)
        for z in others:
            yield (z[:, None] <= mean + width * SCORES[1:-1]).mean(axis=0), SHARES

    def _states(self, z):
        return z @ self._mixing.T if self.size > 1 else z[..., 0]


class BentCase:
    has_paths = True

    def __init__(self, size, seasonal, z0, t0, **values):
        self._space, self._z0, self._values = bent_space(size, seasonal), z0, values
        self.process, self.x0 = bound(self._space.solver, values), self._space.bent(z0)
        self.size, self.t0, self.longest = size, t0, min(1 / values["a"], 1 / values["s"] ** 2) / 2

    def __repr__(self):
        return f"bent in {self.size}-D, {self.process.parameters}, z0={self._z0}, t0={self.t0}"

    def ends(self, t, rng):
        law = self._space.law(self._z0, t, self.t0, **self._values)
        directions = stats.uniform_direction(self.size).rvs(16, random_state=rng)
        scores = directions * np.append(np.linspace(0, 4.2, 13), FAR_SCORES[3:])[:, None]
        z = law.mean + scores @ np.linalg.cholesky(law.cov).T
        exact = law.logpdf(z) - self._space.log_volume(z)
        return self._space.bent(z), in_bulk(scores), exact.__getitem__

    def shares_below(self, draws, t):
        law = self._space.law(self._z0, t, self.t0, **self._values)
        offsets = self._space.straight(draws) - law.mean
        for scores in np.linalg.solve(np.linalg.cholesky(law.cov), offsets.T):
            yield (scores[:, None] <= SCORES[1:-1]).mean(axis=0), SHARES


bent_space = functools.cache(BentSpace)


def in_bulk(scores):
    """Where `tol` is absolute. Further out it is relative to the log density."""
    size = scores.shape[1]
    return stats.chi2.sf((scores**2).sum(axis=1), size) > (2e-6 if size == 1 else 1e-4)


def smooth(rng, size):
    drift, noise = pick(
        rng,
        ("a*x + b*x**2 - c*x**3", "s"),
        ("a*sin(c*x) + b*cos(7*x)/9", "s*(1 + sin(x)/2)"),
        ("(a + b*x)/(c + x**2)", "s*sqrt(1 + x**2)"),
    )
    values = {"a": signed(rng, 0.1, 5), "b": signed(rng, 0.1, 3), "c": spread(rng, 0.1, 5)}
    s, x0 = spread(rng, 0.01, 2), pick(rng, 0.0, rng.normal(), rng.normal())
    return LineCase(drift, noise, x0, min(1.5, 1 / s**2), size=size, s=s, **values)


def beside_a_feature(rng, size):
    """A kink, a bump, a pole, a step or a steep rise lies a few deviations from the start."""
    choices = (
        ("a*Abs(x - c) - x", "1"),
        ("a/w*exp(-((x - c)/w)**2)/30 - x", "1"),
        ("-x - a**2*(x/c)**25/c", "1"),
        ("-a**2*(x/c)**7/c/1000", "1"),
        ("a/w/(1 + ((x - c)/w)**2)/30", "1"),
        ("a*tanh((x - c)/w)", "1"),
        ("-x", "1 + a**2*erfc((c - x)/w)/9"),
        ("a*sign(x - c)", "1"),
        ("a*sin(10*x)**30", "1"),
        ("a*sqrt(w**2 + (x - c)**2)", "1"),
    )
    drift, noise = pick(rng, *choices[: 10 if size == 1 else 3])
    values = {"a": signed(rng, 0.01, 3), "c": signed(rng, 0.1, 0.4), "w": spread(rng, 0.005, 0.1)}
    if "x/c" in drift:
        values["c"] = abs(values["c"])
    x0 = pick(rng, 0.0, rng.normal(0, 0.02))
    return LineCase(drift, noise, x0, values["c"] ** 2 / 2, size=size, **values)


def beside_a_wall(rng, size):
    s, c, e = spread(rng, 0.1, 1.5), spread(rng, 0.1, 3), rng.uniform(-2, 0.45)
    wall, x0 = pick(rng, "absorbing", "reflecting"), spread(rng, 0.05, 2)
    choices = (
        ("a - c*x", "s*sqrt(x)", None, s * s / 2 * spread(rng, 1, 30), 0.5),
        ("a - c*x", "s", "reflecting" if size > 1 else wall, signed(rng, 0.1, 5), 0),
        ("a - c*x", "s*sqrt(x)", None, s * s / 2 * rng.uniform(0.05, 1), 0.5),
        # A power of Brownian motion, so nothing but the wall itself shows in its density.
        ("e*s**2*x**(2*e - 1)/2", "s*x**e", wall, 0, e),
        ("a - c*x", "s*x**(1 - e/4)", None, spread(rng, 0.1, 3), 1),
        ("-c*s*Max(a - x, 0)", "s", wall, x0 * rng.uniform(0.1, 0.5), 0),
        ("0", "s*sqrt(x**2 + a**2)", wall, x0 * spread(rng, 0.01, 1), 1),
    )
    drift, noise, wall, a, power = pick(rng, *choices[: 7 if size == 1 else 2])
    longest = min((x0 ** (1 - power) / s) ** 2 / 2, 2.0)
    return LineCase(drift, noise, x0, longest, HALF_LINE, wall, size, a=a, c=c, s=s, e=e)


def between_two_walls(rng, size):
    a, b = (pick(rng, 0, spread(rng, 0.05, 5)) for _ in range(2))
    x0, g = 1 / (1 + np.exp(1.5 * rng.normal())), signed(rng, 0.1, 200)
    drift, longest = "g*x*(1 - x) + a*(1 - x) - b*x", min(x0, 1 - x0) / 2
    return LineCase(drift, "sqrt(x*(1 - x))", x0, longest, (0, 1), size=size, g=g, a=a, b=b)


def changing_in_time(rng, size):
    choices = (
        ("a*sin(w*t) + x - x**3", "s*(1 + cos(w*t)/2)", None),
        ("a*w*exp(-(5*w*(t - m))**2) - x", "s", None),
        ("a*Heaviside(t - m) - sin(x)", "s*(1 + Heaviside(t - 2*m))", None),
        ("(2 + cos(w*t))*s**2 - x", "s*sqrt(x)", HALF_LINE),
        ("a*sin(w*t)**20 - x*sqrt(t + m/9)", "s", None),
    )
    drift, noise, domain = pick(rng, *choices[: 5 if size == 1 else 1])
    values = {"a": signed(rng, 0.01, 3), "w": spread(rng, 1, 20), "m": rng.uniform(0.02, 0.3)}
    x0, t0, s = rng.uniform(0.3, 1.5), pick(rng, 0.0, rng.uniform(0, 0.2)), spread(rng, 0.1, 1)
    return LineCase(drift, noise, x0, 0.5, domain, size=size, t0=t0, s=s, **values)


def bent(rng, size):
    values = {"a": spread(rng, 0.1, 10), "s": spread(rng, 0.01, 3), "w": spread(rng, 1, 10)}
    seasonal = size < 4 and rng.random() < 0.5
    return BentCase(size, seasonal, rng.normal(0, 0.7, size), rng.uniform(0, 3), **values)


ON_THE_LINE = [smooth, beside_a_feature, beside_a_wall, beside_a_feature, changing_in_time]
FAMILIES = [(family, 1) for family in [*ON_THE_LINE, between_two_walls, *ON_THE_LINE[1:]]]
FAMILIES += [(family, 2) for family in [*ON_THE_LINE, bent]]
FAMILIES += [(beside_a_feature, 3), (beside_a_wall, 3), (bent, 3), (bent, 4)]


def taken_steps(case, tol, rng):
    """For each length of step: its end time, and the states that the series takes, judged."""
    length, work = case.longest * rng.uniform(0.6, 1), MOST_WORK[case.size]
    for _ in range(MOST_RUNGS):
        t = case.t0 + length
        try:
            x1, bulk, exact = case.ends(t, rng)
            x0, clocks = np.broadcast_to(case.x0, x1.shape), np.full((2, len(x1)), [[case.t0], [t]])
            taken = ~np.isnan(log_densities(case.process._series, x0, x1, *clocks, tol, work))
            if taken.any():
                expected = exact(taken)
                scale = np.where(bulk[taken], 1.0, np.maximum(np.abs(expected), 1.0))
                yield np.full(taken.sum(), t), x1[taken], expected, scale
        except fpgen.AccuracyError:  # the judge's own
            length *= 0.5
            continue
        if taken[bulk].all():
            return
        length *= 0.7 if taken.any() else 0.5


def miss_of_densities(case, t, x1, expected, scale, tol):
    found = case.process.logpdf(case.x0, x1, t, t0=case.t0, tol=tol)
    # As one series with gaps for each step, so that their lengths are uneven.
    times, column = np.unique(t, return_inverse=True)
    data = np.full((t.size, times.size, *x1.shape[1:]), np.nan)
    data[np.arange(t.size), column] = x1
    each = case.process.loglik(times, data, x0=case.x0, t0=case.t0, tol=tol)
    return (np.max(np.abs([found, each] - expected) / scale) - JUDGE_TOL) / tol


def miss_of_paths(case, t, rng):
    """Over two uneven steps. A loose `tol` lets the draws show an error of its size."""
    tol, count = pick(rng, 1e-2, 1e-3), PATHS // max(case.size - 2, 1) ** 3
    times = [case.t0, case.t0 + (t - case.t0) * rng.uniform(0.7, 0.95), t]
    calls = 4 if case.size == 1 else 1  # a larger call would go to the tables
    draws = [case.process.paths(case.x0, times, count, rng=rng, tol=tol) for _ in range(calls)]
    draws = np.concatenate(draws)
    return max(
        np.max(np.abs(seen - shares) - 5 * np.sqrt(shares * (1 - shares) / n) - 3 / n) / steps / tol
        for steps, n in ((1, len(draws)), (2, len(draws)))
        for seen, shares in case.shares_below(draws[:, steps], times[steps])
    )


def judge(case, rng):
    """The error as a share of the tolerance. None if the series takes no step."""
    tol = pick(rng, *((1e-4, 1e-6, 1e-6, 1e-7) if case.size == 1 else (1e-3, 1e-3, 1e-4)))
    if not (steps := list(taken_steps(case, tol, rng))):
        return None
    t, *rest = (np.concatenate(column) for column in zip(*steps, strict=True))
    miss = miss_of_densities(case, t, *rest, tol)
    if case.has_paths and rng.random() < 0.5:
        miss = max(miss, miss_of_paths(case, case.t0 + (t[0] - case.t0) * rng.uniform(1, 3), rng))
    return float(miss)


def pose(seed):
    rng = np.random.default_rng(seed)
    family, size = FAMILIES[seed % len(FAMILIES)]
    case = family(rng, size)
    return case, lambda: judge(case, rng)
