"""First passage on seeded random models, judged by routes that share nothing with its own.

The judges are:

- the scale and speed integrals, by Simpson's rule on the formulas as sympy evaluates them;
- `transition`, on a model that declares the levels as its walls: its atoms are the cdf, and its
  density beside a wall gives the flow into it;
- the series for Brownian motion between two walls, in disguised coordinates.
"""

import functools

import numpy as np
import random_transitions
import sympy as sp
from choices import signed, spread
from random_transitions import DISGUISES, Case
from scipy import integrate, special

import fpgen

TOL, WALLS = 1e-6, ("lower", "upper")
SHARES = np.array([1e-9, 1e-3, 0.3, 0.8, 0.9999])
x, y, t, L, T = sp.symbols("x y t L T")


@functools.cache
def solver_between(drift, noise, ends, boundary):
    def in_units(text):
        return sp.sympify(text).subs({y: x / L, t: t / T}, simultaneous=True)

    domain = [None if end is None else L * in_units(end) for end in ends]
    coefficients = L / T * in_units(drift), L / sp.sqrt(T) * in_units(noise)
    return fpgen.build(fpgen.Diffusion(x, *coefficients, domain=domain, boundary=boundary))


def bound(solver, values):
    return solver(**{name: values[name] for name in solver.parameters})


def relative(found, known):
    return np.abs(found - known) / np.maximum(np.abs(known), 1)


def miss_against_transition(passage, process, x0, noise_at, longest):
    """`noise_at` gives the noise on a wall, or None where it vanishes."""
    misses = [0.0]
    for side, wall in enumerate(WALLS):
        if passage.probability[wall] < 1e-12:
            continue
        times = passage.icdf(SHARES, wall)
        peak = passage.logpdf(np.geomspace(times[0], times[-1], 200), wall).max()
        for time_ in times[times < longest]:
            try:
                law = process.transition(x0, time_, tol=TOL / 4)
                end = (min, max)[side](law.atoms)
                misses.append(abs(passage.cdf(time_, wall) - law.atoms[end]) / 1.25)
                noise, found = noise_at(side, end, time_), passage.logpdf(time_, wall)
                if noise and found > peak - 30 and law.absorbed < 1 - 1e-6:
                    # Three distances, so that the flow can be taken to the limit.
                    near = end + (1 - 2 * side) * abs(end - x0) * 1e-9 * np.array([1, 2, 3])
                    gaps, logs = np.abs(near - end), law.logpdf(near)
                    flows = logs - np.log(gaps) + np.log(noise**2 / 2)
                    known = np.polyfit(gaps / gaps[0], flows, 1)[1]
                    allowed = max(abs(known), 1) + max(abs(logs[0]), 1) / 4
                    misses.append(abs(found - known) / allowed)
            except fpgen.AccuracyError:
                continue  # the judge's own limit
    return np.max(misses) / TOL


def integrals(case, y0, ends, is_open, span):
    """Each wall's chance and mean. An end that is not a level is approached for `span` e-folds."""
    drift, noise = (
        sp.lambdify(y, sp.sympify(text).subs(case.parameters) + 0 * y, "numpy")
        for text in (case.drift, case.noise)
    )
    sides = []
    for side, end in enumerate(ends):
        outward = 2 * side - 1
        if end is None:
            knots = y0 + outward * np.sinh(np.linspace(0, span / 8, 3000))
        elif end in case.domain:
            knots = end + (y0 - end) * np.exp(-np.linspace(0, min(span, 30) if end else span, 3000))
        elif case.domain[0] == 0:
            knots = np.geomspace(y0, end, 3000)
        else:
            knots = np.linspace(y0, end, 3000)
        sides.append(np.append(y0, knots[1:]))
    knots = np.unique(np.concatenate(sides))
    knots = np.union1d(knots, [k for k in (0, 0.5, 1) if knots[0] < k < knots[-1]])
    points = knots[:-1, None] + np.diff(knots)[:, None] * np.linspace(1e-11, 1 - 1e-11, 33)
    step = np.diff(knots)[:, None] / 32

    def running(values, backward=False):
        way = slice(None, None, -1 if backward else 1)
        parts = integrate.cumulative_simpson(values[way, way], initial=0) * step[way]
        return (parts + np.append(0, np.cumsum(parts[:-1, -1]))[:, None])[way, way]

    start = np.searchsorted(knots, y0)
    slopes, is_above = -2 * drift(points) / noise(points) ** 2 + 0 * points, points > y0
    log_scale = running(slopes * is_above) - running(slopes * ~is_above, True)
    if log_scale.max() > 300 and is_open[int(points.flat[log_scale.argmax()] > y0)]:
        return None
    scale = np.exp(np.minimum(log_scale, 300))
    speed = 2 * np.exp(np.minimum(-log_scale, 600)) / noise(points) ** 2
    sums = [running(scale, side) if is_open[side] else np.ones(points.shape) for side in (0, 1)]
    at_start = [each[start, 0] for each in sums]
    total = sum(at_start) if all(is_open) else 1
    green = speed / total * np.where(is_above, at_start[0] * sums[1], sums[0] * at_start[1])
    if log_scale.min() < -600:  # the speed density was cut off, so the means are not known
        green = np.full(points.shape, np.nan)
    return np.array(
        [
            (
                at_start[1 - side] / total,
                running(green * sums[1 - side] / at_start[1 - side])[-1, -1],
            )
            for side in (0, 1)
        ]
    )


def mean_of_density(passage, wall):
    """None if the tail beyond e^-30 of the peak would count."""
    first, last = passage.icdf([1e-12, 1 - 1e-11], wall)
    u = np.linspace(np.log(first), np.log(last), 20_001)
    density = passage.pdf(np.exp(u), wall)
    parts = density * np.exp(u) * np.exp(u) / passage.probability[wall]
    mean = integrate.simpson(parts, x=u)
    unsure = max(parts[-1], parts[density < np.exp(-30) * density.max()].max(initial=0))
    return mean if unsure < 1e-7 * mean else None


def steady(rng, family):
    """A model of the other stress suite, with a level on one side of the start or on both."""
    case = family(rng)[0]
    lo, hi = case.domain
    y0 = (
        rng.normal()
        if lo is None
        else spread(rng, 0.02, 3)
        if hi is None
        else rng.uniform(0.02, 0.98)
    )
    gaps = [spread(rng, 0.01, 2) for _ in WALLS]
    levels = [
        y0 - gaps[0] if lo is None else y0 * np.exp(-2 * gaps[0]),
        y0 + gaps[1] if hi is None else 1 - (1 - y0) * np.exp(-2 * gaps[1]),
    ]
    kinds = list(case.process.walls)
    for side in rng.permutation(2):
        if rng.random() < 0.6 and (levels[1 - side] is not None or kinds[1 - side] == "absorbing"):
            levels[side] = None
    case.starts.append((y0, levels))

    def miss():
        below, above = (None if level is None else level * case.length for level in levels)
        passage = case.process.first_passage(y0 * case.length, below=below, above=above, tol=TOL)
        ends = [own if at is None else at for own, at in zip(case.domain, levels, strict=True)]
        absorbs = [levels[side] is not None or kinds[side] == "absorbing" for side in (0, 1)]
        is_open = [absorbs[side] or kinds[side] == "natural" for side in (0, 1)]
        with np.errstate(all="ignore"):
            tries = [
                [integrals(case, y0, ends, opened, span) for span in (24, 60)]
                for opened in (is_open, absorbs)
            ]
        # The second try is for a natural end that turns every path back.
        near, far = next((pair for pair in tries if pair[1] is not None), (None, None))
        misses = [0.0]
        for side, wall in enumerate(WALLS):
            if absorbs[side] and near is not None and far is not None:
                with np.errstate(all="ignore"):
                    settled = np.abs(near[side] / far[side] - 1) < 1e-7
                chance, mean = far[side] * [1, case.time]
                if settled[0]:
                    misses.append(abs(passage.probability[wall] - chance))
                if settled.all():
                    misses.append(abs(passage.mean(wall) / mean - 1) / 10)
                    if chance > 1e-12 and (found := mean_of_density(passage, wall)):
                        misses.append(abs(found / mean - 1) / 10)
        declared = [
            own if level is None else name
            for own, level, name in zip(case.domain, levels, ("lo", "hi"), strict=True)
        ]
        boundary = [
            "absorbing" if absorbs[side] else "reflecting" if kinds[side] == "reflecting" else None
            for side in (0, 1)
        ]
        values = case.parameters | {"L": case.length, "T": case.time, "lo": ends[0], "hi": ends[1]}
        walled = bound(
            solver_between(case.drift, case.noise, tuple(declared), tuple(boundary)), values
        )

        def noise_at(side, end, _):
            if levels[side] is not None:
                noise = sp.sympify(case.noise).subs(case.parameters).subs(y, levels[side])
                return float(noise) * case.length / case.time**0.5

        by_atoms = miss_against_transition(
            passage, walled, y0 * case.length, noise_at, 1e3 * case.time
        )
        return max(np.max(misses) / TOL, by_atoms)

    return case, miss


def between_two_levels(times, gap, width, drift):
    """The log density for unit Brownian motion, at the level that is `gap` above the start."""
    k, times = np.arange(-12, 13)[:, None], times[None]
    images, n = gap + 2 * k * width, np.arange(1, 60)[:, None] * np.pi / width
    early = special.logsumexp(-(images**2) / (2 * times), axis=0, b=images, return_sign=True)[0]
    late = special.logsumexp(-(n**2) * times / 2, 0, n * np.sin(n * gap) / width, False, True)[0]
    free = np.where(times[0] < width**2 / 2, early - np.log(2 * np.pi * times[0] ** 3) / 2, late)
    return free + drift * gap - drift**2 * times[0] / 2


def disguised_brownian(rng):
    drift, noise, domain, forward, _, _ = DISGUISES[rng.choice(list(DISGUISES))]
    drift = drift.replace("k*(m - y)", "m").replace("k*(m - log(y))", "m")
    drift = drift.replace("k*(m - asinh(y))", "m").replace("k*(m - log(y/(1 - y)))", "m")
    s, w0, gaps = spread(rng, 0.05, 1), rng.normal(), [spread(rng, 1e-3, 5) for _ in WALLS]
    m = signed(rng, 0.01, 100) / sum(gaps)
    case = Case(rng, drift, noise, domain, m=m * s, s=s)
    case.starts.append((w0, gaps))

    def miss():
        below, start, above = forward(w0 + s * np.array([-gaps[0], 0, gaps[1]])) * case.length
        passage = case.process.first_passage(start, below=below, above=above, tol=TOL)
        times, misses = np.geomspace(1e-4 * min(gaps) ** 2, 30 * sum(gaps) ** 2, 4000), []
        for side, wall in enumerate(WALLS):
            known = between_two_levels(times, gaps[side], sum(gaps), (2 * side - 1) * m)
            known -= np.log(case.time)
            asked = known > known.max() - 700
            found = passage.logpdf(times[asked] * case.time, wall)
            misses.append(relative(found, known[asked]).max())
        return np.max(misses) / TOL

    return case, miss


MOVING = [
    ("a - c*y", "s", ("-b*exp(-k*t)", "b*exp(-k*t)"), "absorbing"),
    ("a", "s", ("-b*(1 - t/4)", "b*(1 - t/4)"), "absorbing"),
    ("a*sin(3*k*t) - c*y", "s", (None, "b"), "absorbing"),
    ("-c*y", "s*(1 + t/2)", (None, "b*(1 + sin(4*k*t)/2)"), "absorbing"),
    ("a*Heaviside(t - k/2)", "s", ("-b", "b"), "absorbing"),
    (
        "a - y**3",
        "s*sqrt(1 + y**2)",
        ("-b*sqrt(1 + k*t)", "b/(1 + k*t)"),
        ("reflecting", "absorbing"),
    ),
    ("a", "s", ("-b + k*Min(t, 1)/8", None), "absorbing"),
]


def changing_with_time(rng):
    drift, noise, ends, boundary = MOVING[rng.integers(len(MOVING))]
    values = {"a": signed(rng, 0.1, 4), "b": spread(rng, 0.3, 2), "c": spread(rng, 0.1, 3)}
    values |= {"k": spread(rng, 0.2, 2), "s": spread(rng, 0.3, 1.5)}
    values |= dict(
        zip("LT", 2.0 ** rng.integers(-20, 21, size=2) ** int(rng.random() < 0.5), strict=True)
    )
    y0, until = values["b"] * rng.uniform(-0.9, 0.9), float(rng.choice([4, spread(rng, 0.2, 4)]))

    def noise_at(side, end, time_):
        at = values | {"y": end / values["L"], "t": time_ / values["T"]}
        return float(sp.sympify(noise).subs(at)) * values["L"] / values["T"] ** 0.5

    def miss():
        process, x0 = bound(solver_between(drift, noise, ends, boundary), values), y0 * values["L"]
        passage = process.first_passage(x0, until=until * values["T"], tol=TOL)
        return miss_against_transition(passage, process, x0, noise_at, np.inf)

    return f"drift {drift}, noise {noise} on {ends}, {values}, y0={y0}, until={until}", miss


FAMILIES = [
    *(functools.partial(steady, family=family) for family in random_transitions.FAMILIES[1:]),
    disguised_brownian,
    changing_with_time,
    changing_with_time,
]


COUNT, MOST_RAISED, QUICK = 240, 0.02, range(2, 7)


def pose(seed):
    case, miss = FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
    return case, lambda: float(miss())
