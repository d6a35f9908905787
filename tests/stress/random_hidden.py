"""Random hidden paths, judged by the Kalman smoother and by conjugate answers for counts.

The cases have even, uneven and tied times, gaps, outliers, counts at both edges, start
distributions, batches, coefficients that change with time, and coordinates that are bent so that
the solver cannot see a linear model. Every third one is smoothed too.
"""

import functools
import itertools

import numpy as np
from exact_filters import allele_log_moment, cir_log_moment, kalman
from scipy import integrate, special, stats

import fpgen
from fpgen.generated.cir import solver as cir
from fpgen.generated.wright_fisher_mutation import solver as mutation

COUNT, MOST_RAISED, QUICK = 420, 0.02, (0, 2, 3, 5)

BULK_DEPTH = 12.0
"""The term of an observation that lies deeper than this in its prediction is judged relatively."""
LEAST_SCALE = 1e-3
"""A smoothed state that is all but certain is judged against this share of the widest spread."""
SHARES = np.array([0.01, 0.4, 0.9])
HERMITE = np.polynomial.hermite_e.hermegauss(60)

# For each coordinate x of the linear state z: its formula, its domain, x(z), z(x), and the law of x
# where z is normal.
BENDS = {
    "straight": ("z", None, lambda z: z, lambda x: x, stats.norm),
    "exp": ("exp(z)", (0, None), np.exp, np.log, lambda m, s: stats.lognorm(s, scale=np.exp(m))),
    "sinh": ("sinh(z)", None, np.sinh, np.arcsinh, lambda m, s: stats.johnsonsu(-m / s, 1 / s)),
    "logistic": (
        "1/(1 + exp(-z))",
        (0, 1),
        special.expit,
        special.logit,
        lambda m, s: stats.johnsonsb(-m / s, 1 / s),
    ),
}
ROUGH_STARTS = {
    "uniform": stats.uniform,
    "Cauchy": stats.cauchy,
    "Laplace": stats.laplace,
    "gamma(0.5)": functools.partial(stats.gamma, 0.5),
    "histogram": stats.rv_histogram(([3, 5, 0, 2, 1], np.linspace(0, 1, 6)), density=False),
}
# How fast the clock runs, and its integral from 0.
PACES = {
    "1": lambda t: t,
    "Piecewise((1, t < c), (6, True))": lambda t, c: t + 5 * np.maximum(t - c, 0),
    "(1 + t/c)": lambda t, c: t + t**2 / (2 * c),
}


@functools.cache
def linear_solver(bend, changing):
    drift, noise = ("-k*z + f*cos(w*t)", "s*exp(g*t)") if changing else ("-k*z", "s")
    model = fpgen.Diffusion("z", drift, noise)
    return fpgen.build(model if bend == "straight" else model.transform("x", BENDS[bend][0]))


@functools.cache
def paced_solver(pace):
    drift, noise = f"{pace}*(a*(1 - x) - b*x)/2", f"sqrt({pace}*x*(1 - x))"
    return fpgen.build(fpgen.Diffusion("x", drift, noise, domain=(0, 1)))


def log_uniform(rng, lo, hi, size=None):
    return np.exp(rng.uniform(np.log(lo), np.log(hi), size))


def listed(pairs):
    return ", ".join(f"{name}={value:.3g}" for name, value in pairs)


def random_times(rng, count, step):
    """After a start at 0."""
    kind = str(rng.choice(["even", "uneven", "tied"]))
    waits = np.full(count, step) if kind == "even" else step * log_uniform(rng, 0.05, 3, count)
    if kind == "tied":
        waits[1:][rng.random(count - 1) < 0.4] = 0.0
    waits[0] *= not waits[1:].any() or rng.random() < 0.7
    return kind, np.cumsum(waits)


def moments_miss(smoothed, mean, variance):
    """The largest error of a mean or a standard deviation, in standard deviations."""
    spread = np.sqrt(np.maximum(variance, 0))
    scale = np.maximum(spread, LEAST_SCALE * spread.max())
    errors = np.abs([smoothed.mean() - mean, np.sqrt(smoothed.variance()) - spread])
    return (errors / scale).max()


def averaged_over(start, loglik):
    """The log of the mean likelihood, whose log is a parabola in a point start."""
    centre, unit = start.median(), np.subtract(*start.ppf([0.75, 0.25]))
    bend, slope, level = np.polyfit([-1, 0, 1], [loglik(centre + u * unit) for u in (-1, 0, 1)], 2)

    def parabola(share):
        u = (start.ppf(share) - centre) / unit
        return level + u * (slope + bend * u)

    near = -slope / (2 * bend) + np.arange(-9, 10) / np.sqrt(-2 * bend) if bend < 0 else np.zeros(1)
    shares = np.r_[0, 3 / 11, 0.5, 8 / 11, 10 / 11, 1, start.cdf(centre + unit * near)]
    shares = np.unique(shares.round(13))
    parts = integrate.tanhsinh(parabola, shares[:-1], shares[1:], log=True, minlevel=4, maxlevel=7)
    return special.logsumexp(parts.integral.real)


def linear_case(rng, tol, smooth, bend):
    changing, series = rng.random() < 0.2, int(rng.choice([1, 1, 3]))
    count = int(rng.integers(2, 7) if changing else log_uniform(rng, 2, 60))
    k, spread = log_uniform(rng, 1e-2, 1e2), log_uniform(rng, 0.05, 0.7)
    spread *= log_uniform(rng, 1e-4, 1e4) if bend == "straight" else 1
    kind, times = random_times(rng, count, log_uniform(rng, 0.02, 2) / k)
    s, sd = spread * np.sqrt(2 * k), spread * log_uniform(rng, 0.01, 3)
    far = 30 if bend == "straight" and rng.random() < 0.15 else 2
    f, w, g = k * spread * rng.normal(0, 2), rng.uniform(1, 6) / times[-1], rng.normal() / times[-1]
    parameters = {"k": k, "s": s} | ({"f": f, "w": w, "g": g / 2} if changing else {})
    f, g = (f, g / 2) if changing else (0.0, 0.0)
    forced = (
        f * (k * (np.cos(w * times) - np.exp(-k * times)) + w * np.sin(w * times)) / (k**2 + w**2)
    )
    waits = np.diff(times, prepend=0)
    steps = (
        np.exp(-k * waits),
        s * np.exp(g * times) * np.sqrt(waits * special.exprel(-2 * (k + g) * waits)),
    )

    _, _, to_x, to_z, normal = BENDS[bend]
    start = spread * rng.normal(0, far), spread * log_uniform(rng, 0.05, 2) * (rng.random() < 0.5)
    x0, rough = normal(*start) if start[1] else float(to_x(start[0])), None
    z = rng.normal(*start, series)
    if bend == "straight" and start[1] and rng.random() < 0.6:
        rough = str(rng.choice(list(ROUGH_STARTS)))
        x0 = ROUGH_STARTS[rough](loc=start[0], scale=start[1])
        z, smooth = x0.ppf(rng.uniform(0.05, 0.95, series)), False
    values = np.empty((series, count))
    for index, (decay, shock) in enumerate(zip(*steps, strict=True)):
        z = rng.normal(decay * z, shock)
        values[:, index] = rng.normal(z, sd)
    outlier = rng.choice([0, 0, 5, -8, 15 if bend == "straight" else 6])
    where = rng.integers(1, count)
    values[0, where] += outlier * np.hypot(sd, steps[1][where])
    values[:, :-1][rng.random((series, count - 1)) < 0.15] = np.nan

    def measure():
        process, shown = linear_solver(bend, changing)(**parameters), values + forced
        data = fpgen.Gaussian(shown, sd)
        if bend != "straight":
            constant = np.log(sd * np.sqrt(2 * np.pi))
            data = fpgen.Observed(shown, lambda y, x: -(((y - to_z(x)) / sd) ** 2) / 2 - constant)
        mean, variance, _, scores, terms = np.swapaxes(
            [kalman(*steps, row, sd, start) for row in values], 0, 1
        )
        expected = terms.sum(axis=1)
        if rough:
            expected = [
                averaged_over(x0, lambda z0, row=row: kalman(*steps, row, sd, (z0, 0))[4].sum())
                for row in values
            ]
        allowed = np.nansum(np.where(scores**2 / 2 <= BULK_DEPTH, 1, scores**2 / 2), axis=1)
        found = process.loglik(times, data, x0=x0, t0=0, tol=tol)
        misses = [(np.abs(found - expected) / allowed).max()]
        if smooth:
            smoothed, mean = process.smooth(times, data, x0=x0, t0=0, tol=tol), mean + forced
            x = to_x(mean[..., None] + np.sqrt(variance)[..., None] * HERMITE[0])
            weights = HERMITE[1] / HERMITE[1].sum()
            centre = x @ weights
            misses.append(moments_miss(smoothed, centre, (x - centre[..., None]) ** 2 @ weights))
            unsure = variance > 0
            deviations = (to_z(smoothed.icdf(SHARES)) - mean)[:, unsure] / np.sqrt(variance[unsure])
            misses.append(np.abs(special.ndtr(deviations) - SHARES[:, None]).max())
        return np.max(misses) / tol

    case = (
        f"{bend} OU {listed(parameters.items())}, {series} series at {count} {kind} times to "
        f"{times[-1]:.3g}, sd={sd:.3g}, outlier {outlier}, start {rough or 'normal'} "
        f"({start[0]:.3g}, {start[1]:.3g})"
    )
    return case, measure


def mixture_case(rng, tol, smooth):
    """Noise with long tails or a second peak: a Kalman filter for each choice of components."""
    count, s = int(rng.integers(1, 7)), log_uniform(rng, 1e-3, 1e3)
    _, times = random_times(rng, count, log_uniform(rng, 0.02, 2))
    waits, x0 = np.diff(times, prepend=0), s * rng.normal()
    steps = np.exp(-waits), s * np.sqrt(-np.expm1(-2 * waits) / 2)
    sd, share = s * log_uniform(rng, 0.02, 1), log_uniform(rng, 1e-3, 0.5)
    shift, wider = (
        (s * rng.normal(0, 2), 1) if rng.random() < 0.5 else (0, log_uniform(rng, 3, 100))
    )
    parts = np.array([[0, sd, np.log1p(-share)], [shift, sd * wider, np.log(share)]])
    values, z = np.empty(count), x0
    for index, (decay, shock) in enumerate(zip(*steps, strict=True)):
        z = rng.normal(decay * z, shock)
        values[index] = z + rng.normal(*parts[int(rng.random() < 0.3), :2])

    def logpdf(y, x):
        each = (
            w - ((y - x - m) / d) ** 2 / 2 - np.log(d * np.sqrt(2 * np.pi)) for m, d, w in parts
        )
        return np.logaddexp(*each)

    def measure():
        choices = [np.transpose(each) for each in itertools.product(parts, repeat=count)]
        runs = np.array([kalman(*steps, values - m, d, (x0, 0)) for m, d, _ in choices])
        logs = runs[:, 4].sum(axis=1) + [w.sum() for _, _, w in choices]
        process, data = linear_solver("straight", False)(k=1, s=s), fpgen.Observed(values, logpdf)
        found = process.loglik(times, data, x0=x0, t0=0, tol=tol)
        misses = [abs(found - special.logsumexp(logs)) / count]
        if smooth:
            mean = special.softmax(logs) @ runs[:, 0]
            variance = special.softmax(logs) @ (runs[:, 1] + (runs[:, 0] - mean) ** 2)
            smoothed = process.smooth(times, data, x0=x0, t0=0, tol=tol)
            misses.append(moments_miss(smoothed, mean, variance))
        return np.max(misses) / tol

    return f"OU with s={s:.3g} from {x0:.3g}, noise {parts.tolist()}, {values} at {times}", measure


def counts_miss(process, times, data, x0, tol, smooth, constants, log_moment):
    """`log_moment(series, extra)` has `extra[k]` more powers of the state at each time."""
    series, unit = range(len(constants)), np.eye(times.size, dtype=int)
    base = np.array([log_moment(row, 0 * unit[0]) for row in series])
    found = process.loglik(times, data, x0=x0, t0=0, tol=tol)
    misses = [np.abs(found - base - constants.sum(axis=1)).max() / times.size]
    if smooth:
        first, second = (
            np.exp([[log_moment(row, power * each) - base[row] for each in unit] for row in series])
            for power in (1, 2)
        )
        # The variance is a difference, which must leave the judge enough digits.
        known = (times == 0) & np.isscalar(x0)
        if ((second - first**2) / second)[:, ~known].min(initial=1) > 1e-3:
            variance = np.where(known, 0.0, second - first**2)
            smoothed = process.smooth(times, data, x0=x0, t0=0, tol=tol)
            misses.append(moments_miss(smoothed, first, variance) if variance.any() else 0.0)
    return np.max(misses) / tol


def allele_case(rng, tol, smooth):
    a, b = log_uniform(rng, 1e-8, 5, 2) if rng.random() < 0.7 else log_uniform(rng, 0.1, 20, 2)
    shape = str(rng.choice(["point", "point", "beta", "uniform", "stationary", "absorbing"]))
    pace = str(rng.choice(list(PACES), p=[0.8, 0.1, 0.1]))
    series, count = int(rng.choice([1, 1, 4])), int(rng.integers(1, 6))
    _, times = random_times(rng, count, log_uniform(rng, 0.003, 1))
    sizes = rng.integers(0 if series > 1 else 1, 25, (series, count))
    if shape == "absorbing":
        a = b = 0.0
    start = {"beta": log_uniform(rng, 0.05, 20, 2), "uniform": (1, 1), "stationary": (a, b)}.get(
        shape
    )
    x0 = special.expit(rng.normal(0, 3)) if start is None else stats.beta(*start)
    # A huge sample can be judged at the start, or by reversibility at the end of a stationary path.
    huge = {"stationary": -1, "uniform": 0, "beta": 0}.get(shape) if rng.random() < 0.7 else None
    if huge is not None:
        sizes[:, huge] = log_uniform(rng, 100, 1e5)
        times = times - times[0] * (huge == 0)
    frequency = rng.random((series, 1)) if start is not None else x0
    usual = rng.binomial(sizes, frequency)
    edges = np.array([usual, usual, usual, 0 * sizes, 0 * sizes + 1, sizes - 1, sizes])
    ones = np.take_along_axis(edges, rng.integers(0, 7, (1, series, count)), 0)[0].clip(0, sizes)
    changes = {} if pace == "1" else {"c": rng.uniform(0.2, 1) * (times[-1] or 1)}

    def log_start_moment(i, j):
        if start is None:
            return i * np.log(x0) + j * np.log1p(-x0)
        return special.betaln(start[0] + i, start[1] + j) - special.betaln(*start)

    def log_moment(row, extra):
        waits, way = np.diff(PACES[pace](times, **changes), prepend=0), -1 if huge == -1 else 1
        waits = np.append(0, waits[:0:-1]) if way < 0 else waits
        powers = (ones[row] + extra)[::way], (sizes - ones)[row, ::way]
        return allele_log_moment(waits, *powers, a, b, log_start_moment)

    def measure():
        solver = paced_solver(pace) if changes else functools.partial(mutation, gamma=0)
        ways = -np.log1p(sizes) - special.betaln(ones + 1, sizes - ones + 1)
        data, process = fpgen.Binomial(ones, sizes), solver(a=a, b=b, **changes)
        return counts_miss(process, times, data, x0, tol, smooth, ways, log_moment)

    case = (
        f"alleles a={a:.3g}, b={b:.3g}, pace {pace} {listed(changes.items())}, start {shape} "
        f"{x0 if start is None else start}, {ones.tolist()} in {sizes.tolist()} at {times}"
    )
    return case, measure


def event_case(rng, tol, smooth):
    kappa, theta, shape = log_uniform(rng, [0.05, 1e-3, 0.02], [20, 1e3, 100])
    sigma = np.sqrt(2 * kappa * theta / shape)
    series, count = int(rng.choice([1, 1, 4])), int(rng.integers(1, 12))
    _, times = random_times(rng, count, log_uniform(rng, 0.02, 3) / kappa)
    exposures = log_uniform(rng, 0.3, 15) * rng.uniform(0.5, 1, count) / theta
    level, spread = (
        theta * log_uniform(rng, 0.2, 3),
        log_uniform(rng, 0.2, 30) * (rng.random() < 0.5),
    )
    x0 = stats.gamma(spread, scale=level / spread) if spread else level
    counts = rng.poisson(exposures * level, (series, count))
    counts[0, rng.integers(count)] = rng.choice([0, 1, 4 * counts.max() + 10])

    def log_start_moment(k, rate):
        if not spread:
            return k * np.log(level) - rate * level
        scale, ways = level / spread, special.gammaln(spread + k) - special.gammaln(spread)
        return ways + k * np.log(scale) - (spread + k) * np.log1p(rate * scale)

    def log_moment(row, extra):
        waits, powers = np.diff(times, prepend=0), counts[row] + extra
        return cir_log_moment(waits, powers, exposures, kappa, theta, sigma, log_start_moment)

    def measure():
        process, data = cir(kappa=kappa, theta=theta, sigma=sigma), fpgen.Poisson(counts, exposures)
        constants = counts * np.log(exposures) - special.gammaln(counts + 1)
        return counts_miss(process, times, data, x0, tol, smooth, constants, log_moment)

    case = (
        f"CIR({kappa:.3g}, {theta:.3g}, {sigma:.3g}) from {level:.3g} (gamma shape {spread:.3g}), "
        f"{counts.tolist()} events with exposures near {exposures.mean():.3g} at {times}"
    )
    return case, measure


def pose(seed):
    rng = np.random.default_rng([15, seed])
    tol, smooth = float(rng.choice([1e-6, 1e-6, 1e-6, 1e-4, 1e-8])), seed % 3 == 0
    bent = functools.partial(linear_case, bend=str(rng.choice(list(BENDS)[1:])))
    straight = functools.partial(linear_case, bend="straight")
    families = straight, bent, allele_case, event_case, allele_case, mixture_case, straight
    case, measure = families[seed % len(families)](rng, tol, smooth)
    return f"{case}, tol={tol:g}{', smoothed' * smooth}", measure
