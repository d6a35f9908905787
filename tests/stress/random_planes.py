"""Judges laws and paths in the plane, on seeded random models whose law is known otherwise.

    Bent       A linear SDE, with full or degenerate noise, seen in curved coordinates.
    Product    Two independent 1-D processes, rotated or sheared. The 1-D solver gives their laws.
    Marginals  Two 1-D processes with correlated noises, each of which keeps its own law.
    Moments    A process whose moments obey closed equations. Heston's has a known density too.
    Gibbs      A damped particle that has reached its equilibrium.

Every case has its density, moments and draws judged. Every fourth has a step of paths judged too,
against draws from the law that has just passed.
"""

import functools
import math

import numpy as np
import sympy as sp
from choices import pick, signed, spread
from plane_laws import heston_pdf, linear_law, polynomial_moments
from scipy import stats

import fpgen

COUNT, MOST_RAISED, QUICK = 225, 0.05, (0, 7)

DRAWS, PATHS, SIGMAS = 400_000, 60_000, 5
SHARES = np.array([0.002, 0.03, 0.15, 0.35, 0.5, 0.65, 0.85, 0.97, 0.998])
OPEN, POSITIVE, UNIT = (None, None), (0, None), (0, 1)
X, Y, U, V = sp.symbols("x y u v")


@functools.cache
def solver_of(drift, noise, domain, boundary=None):
    state = "x" if isinstance(drift, str) else ["x", "y"]
    return fpgen.build(fpgen.Diffusion(state, drift, noise, domain=domain, boundary=boundary))


def bound(solver, values):
    return solver(**{name: values[name] for name in solver.parameters})


@functools.cache
def mapped(drift, noise, forward, backward):
    """Itô's lemma, from (u, v) to (x, y). Then the two maps and the Jacobian, as functions."""
    drift, noise, forward, backward = (
        sp.Matrix(sp.sympify(each)) for each in (drift, noise, forward, backward)
    )
    jacobian, back = forward.jacobian([U, V]), dict(zip((U, V), backward, strict=True))
    bends = [(noise.T * sp.hessian(each, [U, V]) * noise).trace() / 2 for each in forward]
    new_drift = (jacobian * drift + sp.Matrix(bends)).subs(back)
    new_noise = (jacobian * noise).subs(back)
    p, q = sp.symbols("p q")
    return (
        tuple(map(str, new_drift)),
        tuple(tuple(map(str, row)) for row in new_noise.tolist()),
        sp.lambdify([U, V, p, q], list(forward)),
        sp.lambdify([X, Y, p, q], list(backward)),
        sp.lambdify([U, V, p, q], jacobian.det()),
    )


def joint_cdf(points, levels):
    cells = [np.searchsorted(levels[k], points[:, k]) for k in range(2)]
    size = len(levels[0]) + 1
    counts = np.bincount(cells[0] * size + cells[1], minlength=size**2).reshape(size, size)
    return counts.cumsum(0).cumsum(1) / len(points)


def frequency_miss(seen, true, count, tol):
    """What is left of the gap beyond its noise, as a share of `tol`."""
    noise = np.sqrt(np.abs(true * (1 - true)) / count) + 1 / count
    return np.max(np.abs(seen - true) - SIGMAS * noise) / tol


class Case:
    """A subclass gives `moments()`, `density_miss` or `logpdf`, and `draws_miss`."""

    points, label = 20_000, ""

    def __init__(self, declared, values, x0, t):
        self.declared, self.x0, self.t = declared, np.array(x0, dtype=float), t
        self.label = self.label or str(declared)
        self.process = bound(solver_of(*declared), values)

    def __repr__(self):
        return f"{self.label}, {self.process.parameters}, x0={self.x0.tolist()}, t={self.t}"

    def misses(self, rng, tol, path_tol):
        law = self.process.transition(self.x0, self.t, tol=tol)
        draws = law.sample(DRAWS, rng)
        mean, covariance = self.moments()
        widths = np.sqrt(np.diag(covariance))
        gaps = np.abs(law.covariance() - covariance) / np.outer(widths, widths)
        misses = {
            "density": self.density_miss(law, draws, tol),
            "draws": self.draws_miss(law, draws, tol),
            "mean": np.abs((law.mean() - mean) / widths).max() / tol,
            "covariance": np.where(np.isnan(covariance), 0, gaps).max() / tol,
        }
        if path_tol:
            # Starts that all differ keep the step from being drawn from one solved law.
            starts = self.x0 * (1 - 1e-12 * rng.random((PATHS, 2))) + 1e-300
            ends = self.process.paths(starts, [0, self.t], PATHS, rng=rng, tol=path_tol)[:, 1]
            levels = np.quantile(draws, SHARES, axis=0).T
            seen, true = joint_cdf(ends, levels), joint_cdf(draws, levels)
            count = 1 / (1 / PATHS + 1 / DRAWS)
            misses["paths"] = frequency_miss(seen, true, count, path_tol + tol)
        return misses

    def density_miss(self, law, draws, tol):
        """In the region of highest density that holds all but about 2e-4 of the inside."""
        ends = np.array(self.declared[2], dtype=float)
        inside = draws[~(draws[:, :, None] == ends).any(axis=(1, 2))][:20_000]
        ranked = inside[np.argsort(law.pdf(inside))][math.ceil(2e-4 * len(inside)) :]
        points = np.vstack([ranked[: self.points // 2], inside[: self.points // 2]])
        true = self.logpdf(points)
        points, true = points[true >= true[:1]], true[true >= true[:1]]
        return np.abs(law.logpdf(points) - true).max(initial=0.0) / tol


class Mapped(Case):
    """(x, y) is a map of (u, v). A subclass gives the law of those."""

    def __init__(self, latent, maps, walls, values, start, t):
        drift, noise, *functions = mapped(*latent, *maps)
        self.label = f"(x, y) = {maps[0]} of {latent}, {walls}"
        self.forward, self.backward, self.area = (
            functools.partial(each, p=values["p"], q=values["q"]) for each in functions
        )
        super().__init__((drift, noise, *walls), values, self.forward(*start), t)

    def logpdf(self, points):
        u, v = self.backward(*points.T)
        return self.latent_logpdf(u, v) - np.log(np.abs(self.area(u, v)))


BENDS = [
    (("u", "v"), ("x", "y"), (OPEN, OPEN)),
    (("u + p*v**2", "v"), ("x - p*y**2", "y"), (OPEN, OPEN)),
    (("u", "v + p*sin(2*u)"), ("x", "y - p*sin(2*x)"), (OPEN, OPEN)),
    (("u*exp(p*v/2)", "exp(v/2)"), ("x*y**-p", "2*log(y)"), (OPEN, POSITIVE)),
    (("1/(1 + exp(-u))", "v + p*u"), ("log(x/(1 - x))", "y - p*log(x/(1 - x))"), (UNIT, OPEN)),
]


class Bent(Mapped):
    def __init__(self, rng, degenerate):
        forward, backward, domain = pick(rng, *BENDS)
        values = {"p": signed(rng, 0.05, 0.4), "q": 0, "w": spread(rng, 0.5, 6)}
        values |= {"a": -spread(rng, 0.1, 3), "d": -spread(rng, 0.1, 3)}
        values["b"] = signed(rng, 0.3, 3)
        values["c"] = -math.copysign(spread(rng, 0.05, 3), values["b"])
        noise = rng.normal(size=(2, 3)) * spread(rng, 0.1, 0.6)
        if degenerate:
            # One noise: in the second coordinate alone, or along a slant.
            noise *= [[pick(rng, 0, 0, 1), 0, 0], [1, 0, 0]]
            values["a"] *= pick(rng, 0, 1)
        values |= {f"s{i}{j}": noise[i, j] for i in range(2) for j in range(3)}
        forced = rng.random() < 0.25 and domain == (OPEN, OPEN)
        drift = "a*u + b*v", "c*u + d*v" + " + cos(w*t)" * forced
        factor = "*(1 + sin(w*t)/2)" * forced
        columns = tuple(tuple(f"s{i}{j}{factor}" for j in range(3)) for i in range(2))
        start, t = rng.normal(size=2) * 0.7, spread(rng, 0.01, 5)
        super().__init__((drift, columns), (forward, backward), (domain,), values, start, t)
        self.normal = linear_law(
            np.array([[values["a"], values["b"]], [values["c"], values["d"]]]),
            lambda t: np.array([0, forced * math.cos(values["w"] * t)]),
            lambda t: noise @ noise.T * (1 + forced * math.sin(values["w"] * t) / 2) ** 2,
            start,
            t,
        )
        self.root = np.linalg.cholesky(self.normal.cov)

    def latent_logpdf(self, u, v):
        return self.normal.logpdf(np.column_stack([u, v]))

    def moments(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(80)
        z = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
        x = np.array(self.forward(*(self.normal.mean[:, None] + self.root @ z)))
        weights = np.outer(weights, weights).ravel()
        return np.average(x, axis=1, weights=weights), np.cov(x, aweights=weights, bias=True)

    def draws_miss(self, law, draws, tol):
        gaps = np.array(self.backward(*draws.T)) - self.normal.mean[:, None]
        seen = joint_cdf(np.linalg.solve(self.root, gaps).T, [stats.norm.ppf(SHARES)] * 2)
        return frequency_miss(seen[:-1, :-1], np.outer(SHARES, SHARES), DRAWS, tol)


# A drift and a noise in z, whose parameters are A, B and S, and then the domain and the boundary.
WELL = "A*z - B*z**3", "S", OPEN, OPEN
WAVE = "A*sin(2*z) - B*z", "S*sqrt(1 + z**2/8)", OPEN, OPEN
KINK = "-A*sign(z) - B*z", "S", OPEN, OPEN
SPRING = "A - B*z", "S", OPEN, OPEN
ROOT = "A/3 - B*z", "S*sqrt(z)", POSITIVE, OPEN
BRANCHING = "(A - B)*z/3", "S*sqrt(z)", POSITIVE, OPEN
ELASTIC = "-B*z/3", "S*z**(7/10)", POSITIVE, OPEN
SELECTION = "3*(A - B)*z*(1 - z)", "S*sqrt(z*(1 - z))", UNIT, OPEN
MUTATION = "A*(1 - z)/2 - B*z/2", "S*sqrt(z*(1 - z))", UNIT, OPEN
MIRROR = "A - B - B*z", "S", POSITIVE, ("reflecting", None)
TRAP = "A - B", "S", UNIT, ("absorbing", "reflecting")
STILL = ("u", "v"), ("x", "y")
TURNED = (
    ("u*cos(q) - v*sin(q)", "u*sin(q) + v*cos(q)"),
    ("x*cos(q) + y*sin(q)", "y*cos(q) - x*sin(q)"),
)
# Where the noise does not vanish on the wall, a shear must be flat there, or the wall's push would
# move x too.
SHEARED, CURVED = (("u + p*v", "v"), ("x - p*y", "y")), BENDS[1][:2]
FREE_PRODUCTS = [(WELL, SPRING, TURNED), (WELL, WAVE, TURNED), (KINK, WELL, STILL)]
WALLED_PRODUCTS = [
    (SPRING, ROOT, SHEARED),
    (WELL, BRANCHING, SHEARED),
    (SPRING, SELECTION, SHEARED),
    (SPRING, MUTATION, CURVED),
    (SPRING, MIRROR, CURVED),
    (ELASTIC, MUTATION, STILL),
    (TRAP, ROOT, STILL),
    (SELECTION, MIRROR, STILL),
]
GEOMETRIC = "0", "S*z/2", POSITIVE, OPEN
CORRELATED = [
    (SPRING, MIRROR),
    (WELL, TRAP),
    (SPRING, ROOT),
    (SELECTION, SPRING),
    (ELASTIC, GEOMETRIC),
    (ROOT, MUTATION),
    (TRAP, MIRROR),
]


class Product(Mapped):
    def __init__(self, rng, products, correlated=False):
        *parts, maps = pick(rng, *products)
        values = {"p": signed(rng, 0.1, 1), "q": rng.uniform(0, math.pi)}
        t, start, self.laws, drift, noise = (
            spread(rng, 0.03, 4),
            [],
            [],
            [],
            [["0", "0"], ["0", "0"]],
        )
        for k, (push, amplitude, domain, boundary) in enumerate(parts):
            own = {"A": spread(rng, 0.2, 2), "B": spread(rng, 0.3, 2), "S": spread(rng, 0.5, 1.3)}
            start.append(rng.normal() * 0.7 if domain == OPEN else rng.uniform(0.02, 0.9))
            line = solver_of(push.replace("z", "x"), amplitude.replace("z", "x"), domain, boundary)
            self.laws.append(bound(line, own).transition(start[k], t))
            names = str.maketrans({"z": "uv"[k]} | {name: f"{name.lower()}{k}" for name in own})
            values |= {name.translate(names): value for name, value in own.items()}
            drift.append(push.translate(names))
            noise[k][k] = amplitude.translate(names)
        if correlated:
            values["r"] = signed(rng, 0.2, 0.8)
            noise[1] = [f"r*{noise[1][1]}", f"sqrt(1 - r**2)*{noise[1][1]}"]
        walls = tuple(zip(*(part[2:] for part in parts), strict=True))
        super().__init__((tuple(drift), tuple(map(tuple, noise))), maps, walls, values, start, t)

    def latent_logpdf(self, u, v):
        return self.laws[0].logpdf(u) + self.laws[1].logpdf(v)

    def moments(self):
        """Each map is a function of u plus a function of v, and is zero at zero."""
        mean, covariance = np.zeros(2), np.zeros((2, 2))
        for k, law in enumerate(self.laws):

            def term(z, i, k=k):
                return self.forward(z * (1 - k), z * k)[i]

            own = [law.expect(functools.partial(term, i=i)) for i in range(2)]
            mean += own
            for i, j in np.ndindex(2, 2):
                covariance[i, j] += law.expect(lambda z, i=i, j=j: term(z, i) * term(z, j))
            covariance -= np.outer(own, own)
        return mean, covariance

    def draws_miss(self, law, draws, tol):
        levels = [each.icdf(SHARES) for each in self.laws]
        first, second = (np.append(self.laws[k].cdf(levels[k]), 1) for k in range(2))
        seen = joint_cdf(np.transpose(self.backward(*draws.T)), levels)
        inside = math.prod(1 - each.absorbed for each in self.laws)
        absorbed = abs(1 - law.absorbed - inside) / tol
        return max(frequency_miss(seen, np.outer(first, second), DRAWS, tol), absorbed)


class Marginals(Product):
    """Only the paths, which another scheme draws, judge how the two depend on each other."""

    def __init__(self, rng):
        super().__init__(rng, [(*pair, STILL) for pair in CORRELATED], correlated=True)

    def moments(self):
        mean, covariance = super().moments()
        return mean, np.where(np.eye(2), covariance, np.nan)

    def density_miss(self, law, draws, tol):
        """The mean of a function of each coordinate, as an integral of the solved density."""
        true = sum(each.expect(lambda z: 1 / (1 + z * z)) for each in self.laws)
        return abs(law.expect(lambda x: (1 / (1 + x * x)).sum(axis=-1)) / true - 1) / tol

    def draws_miss(self, law, draws, tol):
        levels = [each.icdf(SHARES) for each in self.laws]
        true = np.array([each.cdf(own) for each, own in zip(self.laws, levels, strict=True)])
        seen = joint_cdf(draws, levels)
        return frequency_miss(np.array([seen[:-1, -1], seen[-1, :-1]]), true, DRAWS, tol)


class Moments(Case):
    degree = 4

    def __init__(self, declared, values, x0, t):
        super().__init__(declared, values, x0, t)
        names = {name: sp.Symbol(name) for name in values}
        drift, noise = (sp.Matrix(sp.sympify(each, names)) for each in declared[:2])
        drift, covariance = drift.subs(values), (noise * noise.T).subs(values)
        self.table = polynomial_moments(drift, covariance, self.x0, t, self.degree)

    def moments(self):
        mean, table = self.table[[1, 0], [0, 1]], self.table
        return mean, table[[[2, 1], [1, 0]], [[0, 1], [1, 2]]] - np.outer(mean, mean)

    def draws_miss(self, law, draws, tol):
        misses = []
        for i, j in np.argwhere(np.isfinite(self.table))[1:]:
            # A higher power of a long-tailed state has no normal sampling error.
            if i + j <= self.degree // 2:
                terms = draws[:, 0] ** i * draws[:, 1] ** j
                gap = abs(terms.mean() - self.table[i, j]) / terms.std()
                misses.append((gap - SIGMAS / math.sqrt(DRAWS)) / tol)
        return max(misses)

    def density_miss(self, law, draws, tol):
        """The mean of a cubic, as an integral of the solved density."""
        true = self.table[2, 1] + self.table[0, 2]
        return (
            abs(law.expect(lambda x: x[..., 0] ** 2 * x[..., 1] + x[..., 1] ** 2) / true - 1) / tol
        )


class Heston(Moments):
    points, density_miss = 120, Case.density_miss

    def __init__(self, rng):
        self.values = {"mu": rng.uniform(-0.1, 0.1), "kappa": spread(rng, 0.5, 6)}
        self.values |= {"theta": spread(rng, 0.02, 0.1), "rho": rng.uniform(-0.9, 0.5)}
        # Feller's condition holds where this ratio is at least 1.
        ratio = spread(rng, 0.25, 4)
        self.values["xi"] = math.sqrt(2 * self.values["kappa"] * self.values["theta"] / ratio)
        noise = ("sqrt(y)", "0"), ("rho*xi*sqrt(y)", "sqrt(1 - rho**2)*xi*sqrt(y)")
        declared = ("mu - y/2", "kappa*(theta - y)"), noise, (OPEN, POSITIVE)
        super().__init__(declared, self.values, [1, spread(rng, 0.01, 0.1)], spread(rng, 0.02, 3))

    def logpdf(self, points):
        return np.log(heston_pdf(points, self.x0, self.t, **self.values))


class Migration(Moments):
    degree = 10

    def __init__(self, rng):
        values = {"m": spread(rng, 0.1, 5), "n": spread(rng, 0.1, 5) * pick(rng, 0, 1, 1, 1)}
        values |= {"u": pick(rng, 0, spread(rng, 0.02, 1)), "size": spread(rng, 0.4, 3)}
        drift = "m*(y - x) + u*(1 - 2*x)", "n*(x - y) + u*(1 - 2*y)"
        noise = ("sqrt(x*(1 - x))", "0"), ("0", "sqrt(y*(1 - y)/size)")
        start, t = rng.uniform(0.03, 0.97, 2), spread(rng, 0.03, 3)
        super().__init__((drift, noise, (UNIT, UNIT)), values, start, t)

    def density_miss(self, law, draws, tol):
        """Against polynomials that vanish on the walls, where the density may be infinite."""
        x = np.sin(np.pi / 2 * (np.arange(80) + 0.5) / 80) ** 2
        weights = np.sqrt(x * (1 - x)) * np.pi / 80
        density = law.pdf(np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1))
        zero, one = np.polynomial.Polynomial([0, 1]), np.polynomial.Polynomial([1, -1])
        bumps, misses = (zero**3 * one**2, zero**2 * one**3), []
        for i, j in np.ndindex(2, 2):
            found = (weights * bumps[i](x)) @ density @ (weights * bumps[j](x))
            misses.append(abs(found / (bumps[i].coef @ self.table[:6, :6] @ bumps[j].coef) - 1))
        return max(misses) / tol


def volatility(rng):
    """SABR with normal returns, the GARCH diffusion, and a variance between two walls."""
    amplitude, shake, domain = pick(
        rng, ("y", "y", POSITIVE), ("sqrt(y)", "y", POSITIVE), ("sqrt(y)", "sqrt(y*(1 - y))", UNIT)
    )
    # Only these correlations keep the equations of the moments closed.
    values = {"rho": rng.uniform(-0.8, 0.8) * (amplitude == shake), "s": spread(rng, 0.2, 0.6)}
    values |= {"k": spread(rng, 0.3, 3) * (amplitude != shake), "level": rng.uniform(0.1, 0.6)}
    noise = (amplitude, "0"), (f"rho*s*{shake}", f"sqrt(1 - rho**2)*s*{shake}")
    declared = ("0", "k*(level - y)"), noise, (OPEN, domain)
    return Moments(declared, values, [1, rng.uniform(0.1, 0.6)], spread(rng, 0.05, 1.5))


def reactions(rng):
    """Two species, one of which is made from the other, or a rate and its integral."""
    values = {name: spread(rng, 0.3, 3) for name in "abcd"} | {"s": spread(rng, 0.3, 1.2)}
    declared = pick(
        rng,
        (("a - b*x", "c*x - d*y"), (("s*sqrt(x)", "0"), ("0", "s*sqrt(y)")), (POSITIVE,) * 2),
        (
            ("a - b*x", "a + b*x - d*y"),
            (("s*sqrt(x)", "0", "s*sqrt(x)"), ("0", "s*sqrt(y)", "0")),
            (POSITIVE,) * 2,
        ),
        (("c*y - d*x", "a - b*y"), (("0",), ("s*sqrt(y)/2",)), (OPEN, POSITIVE)),
        (
            ("-b*x", "a - d*y"),
            (("s*sqrt(1 + y)", "s*sqrt(y)"), ("0", "-s*sqrt(y)")),
            (OPEN, POSITIVE),
        ),
    )
    return Moments(declared, values, rng.uniform(0.2, 2, 2), spread(rng, 0.05, 3))


class Gibbs(Case):
    def __init__(self, rng):
        values = {"a": rng.uniform(-1, 1), "g": spread(rng, 0.7, 2), "s": spread(rng, 0.9, 1.3)}
        declared = ("y", "a*x - x**3 - g*y"), (("0",), ("s",)), (OPEN, OPEN)
        super().__init__(declared, values, rng.normal(size=2) * 0.7, 200.0)
        heat, self.grid = values["s"] ** 2 / (2 * values["g"]), np.linspace(-5, 5, 20_001)
        self.log_weight = lambda x: (values["a"] * x**2 / 2 - x**4 / 4) / heat
        self.masses = np.exp(self.log_weight(self.grid)) * (self.grid[1] - self.grid[0])
        self.speed = stats.norm(scale=math.sqrt(heat))

    def misses(self, rng, tol, path_tol):
        """One step of paths would span hundreds of swings."""
        return super().misses(rng, tol, None)

    def logpdf(self, points):
        places = self.log_weight(points[:, 0]) - math.log(self.masses.sum())
        return places + self.speed.logpdf(points[:, 1])

    def moments(self):
        return np.zeros(2), np.diag(
            [np.average(self.grid**2, weights=self.masses), self.speed.var()]
        )

    def draws_miss(self, law, draws, tol):
        below = (np.cumsum(self.masses) - self.masses / 2) / self.masses.sum()
        seen = joint_cdf(draws, [np.interp(SHARES, below, self.grid), self.speed.ppf(SHARES)])
        return frequency_miss(seen[:-1, :-1], np.outer(SHARES, SHARES), DRAWS, tol)


KINDS = [
    functools.partial(Bent, degenerate=False),
    functools.partial(Product, products=WALLED_PRODUCTS),
    functools.partial(Bent, degenerate=True),
    Migration,
    functools.partial(Product, products=FREE_PRODUCTS),
    reactions,
    volatility,
    Heston,
    Marginals,
]


def case_of(seed):
    """The case, and what `misses` takes."""
    rng = np.random.default_rng([13, seed])
    case = (Gibbs if seed % 45 == 29 else KINDS[seed % len(KINDS)])(rng)
    tol = 1e-4 if seed % 7 == 6 else 1e-3
    # A bias shows above the noise only where the tolerance is loose.
    return case, (rng, tol, pick(rng, 3e-2, 1e-2, 1e-2, 1e-3) if seed % 4 == 0 else None)


def pose(seed):
    case, arguments = case_of(seed)
    return case, lambda: float(np.max(list(case.misses(*arguments).values())))
