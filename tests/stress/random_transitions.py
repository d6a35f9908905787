"""Seeded random models, each judged by something that does not use the solver's own estimate.

Every family is declared once, in a state y and a time of its own, and each case draws its
coefficients and the units L and T in which it is posed.
"""

import functools

import closed_forms as exact
import numpy as np
import sympy as sp
from choices import signed, spread
from scipy import integrate

import fpgen

COUNT, MOST_RAISED, QUICK = 2000, 0.02, range(24, 42)
TOL, PATH_STEPS = 1e-6, 4
SHARES = np.array([1.1e-6, 1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4, 1 - 1.1e-6])
x, y, L, T = sp.symbols("x y L T")


@functools.cache
def solver_in_units(drift, noise, domain, boundary):
    ends = [None if end is None else end * L for end in domain]
    drift, noise = (sp.sympify(text).subs(y, x / L) for text in (drift, noise))
    model = fpgen.Diffusion(
        x, L / T * drift, L / sp.sqrt(T) * noise, domain=ends, boundary=boundary
    )
    return fpgen.build(model)


class Case:
    """A model posed in random units, and read back in its own."""

    def __init__(self, rng, drift, noise, domain=(None, None), boundary=None, **parameters):
        # Powers of two keep x / L exact, so that the distance to a wall survives the conversion.
        self.length, self.time = (
            2.0 ** rng.integers(-27, 28, size=2) if rng.random() < 0.6 else (1, 1)
        )
        self.drift, self.noise, self.domain, self.parameters = drift, noise, domain, parameters
        solver = solver_in_units(drift, noise, domain, boundary)
        values = parameters | {"L": self.length, "T": self.time}
        self.process = solver(**{name: values[name] for name in solver.parameters})
        self.starts = []

    def law(self, y0, t):
        self.starts.append((float(y0), float(t)))
        return self.process.transition(y0 * self.length, t * self.time, tol=TOL)

    def logpdf(self, law, points):
        return law.logpdf(np.asarray(points) * self.length) + np.log(self.length)

    def quantiles(self, law, shares=SHARES):
        lower = 0 if self.domain[0] is None else law.atoms.get(self.domain[0] * self.length, 0)
        points = law.icdf(np.minimum(lower + shares * (1 - law.absorbed), 1)) / self.length
        lo, hi = (
            sign * np.inf if end is None else end
            for sign, end in zip((-1, 1), self.domain, strict=True)
        )
        return (
            points[(points > lo + 1e-90) & (points < hi)] if law.absorbed < 1 - 1e-6 else points[:0]
        )

    def miss_against(self, y0, t, logpdf, atom=None, far=()):
        """The error as a share of what is promised."""
        law = self.law(y0, t)
        bulk, far = self.quantiles(law), np.array(far, dtype=float)
        misses = [0.0, *np.abs(self.logpdf(law, bulk) - logpdf(bulk))]
        if far.size and bulk.size:
            allowed = np.maximum(np.abs(logpdf(far) - np.log(self.length)), 1)
            misses += list(np.abs(self.logpdf(law, far) - logpdf(far)) / allowed)
        if atom is not None:
            misses.append(abs(law.absorbed - atom))
        return np.max(misses) / TOL

    def miss_in_balance(self, rng, y0, t, kinks=()):
        """Detailed balance, with the speed measure from quadrature, and the total mass."""
        drift, noise = (
            sp.lambdify(y, sp.sympify(text).subs(self.parameters), "math")
            for text in (self.drift, self.noise)
        )
        law, misses = self.law(y0, t), [0.0]
        for y1 in self.quantiles(law, rng.choice(SHARES[1:-1], 2, replace=False)):
            if any(end is not None and abs(y1 - end) < 1e-7 for end in self.domain):
                continue
            knots = np.linspace(y0, y1, 30)
            for end in self.domain:
                if end is not None:
                    knots = np.union1d(knots, end + np.geomspace(y0 - end, y1 - end, 30)[1:-1])
            knots = np.union1d(knots, [k for k in kinks if min(y0, y1) < k < max(y0, y1)])
            pieces = [
                integrate.quad(
                    lambda u: 2 * drift(u) / noise(u) ** 2, a, b, epsabs=1e-10, epsrel=1e-9
                )[0]
                for a, b in zip(knots, knots[1:], strict=False)
            ]
            log_ratio = np.sign(y1 - y0) * sum(pieces) - 2 * np.log(noise(y1) / noise(y0))
            back = self.law(y1, t)
            if back.absorbed > 1 - 1e-6:
                continue
            backward = self.logpdf(back, y0)
            inner = self.quantiles(back, SHARES[[0, -1]])
            in_bulk = inner.size == 2 and inner[0] < y0 < inner[1]
            if in_bulk or abs(backward) < 700:
                allowed = 1 + (1 if in_bulk else max(abs(backward - np.log(self.length)), 1))
                misses.append(abs(self.logpdf(law, y1) - backward - log_ratio) / allowed)
        return np.max(misses) / TOL

    def miss_in_tables(self, rng):
        """Interpolated log densities against single laws, and many steps against one long step."""
        (y0, t), process = self.starts[0], self.process
        law = self.law(y0, t)
        step, misses = t * self.time / 4, [0.0]
        starts = self.quantiles(law, rng.random(40)) * self.length
        for x0 in starts[:2]:
            single = process.transition(x0, step, tol=TOL)
            ends = self.quantiles(single) * self.length
            pairs = np.append(starts, np.full(ends.size, x0)), np.append(starts, ends)
            tabulated = process.logpdf(*pairs, step, tol=TOL)[starts.size :]
            misses += list(np.abs(tabulated - single.logpdf(ends)) / (2 * TOL))
        times = np.linspace(0, t * self.time, PATH_STEPS + 1)
        ends = process.paths(y0 * self.length, times, 200_000, rng=rng)[:, -1]
        # So close to a wall at 1, floats are too coarse to tell a state from the wall.
        points = [y for y in self.quantiles(law, SHARES[2:-2]) if abs(y - 1) > 1e-12]
        for point in np.multiply(points, self.length):
            share = law.cdf(point)
            noise = 5 * np.sqrt(share * (1 - share) / ends.size)
            misses.append((abs(np.mean(ends <= point) - share) - noise) / (PATH_STEPS * 1e-4))
        return np.max(misses)

    def __repr__(self):
        return (
            f"drift {self.drift}, noise {self.noise} on {self.domain}, {self.parameters}, "
            f"L={self.length:g}, T={self.time:g}, (y0, t)={self.starts}"
        )


DISGUISES = {
    "plain": ("k*(m - y)", "s", (None, None), lambda w: w, lambda y: y, lambda y: 0 * y),
    "exp": ("y*(k*(m - log(y)) + s**2/2)", "s*y", (0, None), np.exp, np.log, np.log),
    "sinh": (
        "sqrt(1 + y**2)*k*(m - asinh(y)) + s**2*y/2",
        "s*sqrt(1 + y**2)",
        (None, None),
        np.sinh,
        np.arcsinh,
        lambda y: np.log1p(y * y) / 2,
    ),
    "logistic": (
        "y*(1 - y)*(k*(m - log(y/(1 - y))) + s**2*(1 - 2*y)/2)",
        "s*y*(1 - y)",
        (0, 1),
        lambda w: 1 / (1 + np.exp(-w)),
        lambda y: np.log(y) - np.log1p(-y),
        lambda y: np.log(y) + np.log1p(-y),
    ),
}


def disguised_gaussian(rng):
    drift, noise, domain, forward, inverse, log_jacobian = DISGUISES[rng.choice(list(DISGUISES))]
    k, m, s, t = spread(rng, 0.01, 30), rng.normal(), spread(rng, 0.003, 1), spread(rng, 1e-6, 1e3)
    s, w0 = min(s, np.sqrt(k)), 2 * rng.normal()
    case = Case(rng, drift, noise, domain, k=k, m=m, s=s)
    mean, sd = exact.ou_moments(w0, t, k, s, m)
    return case, lambda: case.miss_against(
        forward(w0),
        t,
        lambda y: exact.ou_logpdf(inverse(y), w0, t, k, s, m) - log_jacobian(y),
        far=forward(mean + sd * np.array([-15, -8, 8, 15])),
    )


def power_of_square_root(rng):
    """y = w^p, for a square-root process w: CIR, CEV, Bessel and 3/2 models with any wall."""
    p = float(rng.choice([1, 0.5, -1, spread(rng, 0.3, 4)]))
    absorbed = p > 0 and rng.random() < 0.4
    dimension = rng.uniform(-3, 1.9) if absorbed else spread(rng, 0.05 if p > 0 else 2.1, 300)
    s, k, t = spread(rng, 0.1, 2), spread(rng, 0.01, 3), spread(rng, 1e-4, 30)
    inflow, w0 = dimension * s * s / 4, spread(rng, 1e-5, 3)
    case = Case(
        rng,
        "c*y**(1 - 1/p) - p*k*y",
        "abs(p)*s*y**(1 - 1/(2*p))",
        (0, None),
        ("absorbing" if absorbed else "reflecting", None),
        c=p * (inflow + (p - 1) * s * s / 2),
        p=p,
        k=k,
        s=s,
    )
    centre, sd = np.sqrt(w0 * np.exp(-k * t)), s / 2 * np.sqrt(-np.expm1(-k * t) / k)
    far = np.array([max(centre - 14 * sd, 1e-3 * sd), centre + 14 * sd]) ** (2 * p)
    return case, lambda: case.miss_against(
        w0**p,
        t,
        lambda y: (
            exact.square_root_logpdf(y ** (1 / p), w0, t, inflow, k, s, absorbed)
            + (1 / p - 1) * np.log(y)
            - np.log(abs(p))
        ),
        exact.square_root_atom(w0, t, inflow, k, s) if absorbed else None,
        far if dimension < 30 else (),
    )


def drifted_brownian(rng):
    wall = str(rng.choice(["absorbing", "reflecting"]))
    m, y0, t = signed(rng, 0.01, 100), spread(rng, 1e-4, 30), spread(rng, 1e-4, 100)
    case = Case(rng, "m", "1", (0, None), (wall, None), m=m)
    absorbed = wall == "absorbing"
    logpdf = exact.absorbed_brownian_logpdf if absorbed else exact.reflected_brownian_logpdf
    atom = exact.absorbed_brownian_atom(y0, t, m) if absorbed else None
    return case, lambda: case.miss_against(y0, t, lambda y: logpdf(y, y0, t, m), atom)


def on_the_line(rng):
    a, b, c = signed(rng, 0.1, 3), signed(rng, 0.1, 3), spread(rng, 0.1, 3)
    drift = rng.choice(
        [
            "a*y + b*y**2 - c*y**3",
            "a + b*y**3 - c*y**5",
            "(a + b*y)/(c + y**2)",
            "a*sin(c*y) + b/4",
            "a*cos(2*y) - c*tanh(y) + b*exp(-y**2)",
            "b - c*y + a*sign(y - 1/2)",
            "a*Abs(y) - (c + 3)*y + b*Max(1 - y, 0)/4",
        ]
    )
    noise = rng.choice(
        [
            "s",
            "s",
            "s*sqrt(1 + y**2)",
            "s*(2 + sin(y))/2",
            "s*(1 + Abs(tanh(y)))",
            "s*(1 + Heaviside(y))",
        ]
    )
    case = Case(rng, str(drift), str(noise), a=a, b=b, c=c, s=spread(rng, 0.25, 1.5))
    t = spread(rng, 1e-3, 3 if "y**2" in noise else 100)
    return case, lambda: case.miss_in_balance(rng, rng.normal(), t, kinks=(0, 0.5, 1))


def on_the_half_line(rng):
    alpha = float(rng.choice([0, 0.5, 1, rng.uniform(0, 2), rng.uniform(0.3, 0.8)]))
    drift = rng.choice(["a - c*y", "a*y - c*y**2", "a/y - c*y", "a*y/(1 + y) - c*y*sqrt(y)"])
    wall = str(rng.choice(["absorbing", "reflecting"]))
    a = spread(rng, 0.03, 3) * (1 if rng.random() < 0.75 else -1)
    case = Case(
        rng,
        str(drift),
        "s*y**e",
        (0, None),
        (wall, None),
        a=a,
        c=spread(rng, 0.1, 3),
        s=spread(rng, 0.1, 1.5),
        e=alpha,
    )
    return case, lambda: case.miss_in_balance(rng, spread(rng, 0.01, 3), spread(rng, 1e-3, 30))


def between_two_walls(rng):
    noise = rng.choice(
        ["sqrt(y*(1 - y))", "sqrt(y*(1 - y))", "1/2", "(y*(1 - y))**e", "sin(pi*y)**e/2"]
    )
    mutation = [spread(rng, 0.01, 5) * (rng.random() < 0.6) for _ in range(2)]
    walls = tuple(str(wall) for wall in rng.choice(["absorbing", "reflecting"], 2))
    case = Case(
        rng,
        "y*(1 - y)*(g + h*(1 - 2*y)) + a*(1 - y) - b*y",
        str(noise),
        (0, 1),
        walls,
        g=signed(rng, 0.1, 200),
        h=signed(rng, 0.1, 30),
        a=mutation[0],
        b=mutation[1],
        e=rng.uniform(0.2, 1),
    )
    y0 = 1 / (1 + np.exp(3 * rng.normal()))
    return case, lambda: case.miss_in_balance(rng, y0, spread(rng, 1e-3, 10))


FAMILIES = [
    disguised_gaussian,
    power_of_square_root,
    drifted_brownian,
    on_the_line,
    on_the_half_line,
    between_two_walls,
]


def pose(seed):
    rng = np.random.default_rng(seed)
    case, miss = FAMILIES[seed % len(FAMILIES)](rng)
    return case, lambda: float(np.max([miss(), case.miss_in_tables(rng)]))
