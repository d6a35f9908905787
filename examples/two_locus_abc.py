"""The paper's goal: recover the interaction h of two loci by ABC, through pyABC.

Replicate populations start from the same frequencies and are seen once. So simple a design also has
an exact likelihood, against which the ABC posterior is drawn.

Run: python examples/two_locus_abc.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pyabc
from scipy import interpolate

from fpgen.generated.two_locus_wright_fisher import solver

TRUE_H, LARGEST_H = 8.0, 16.0
X0, TIMES, POPULATIONS = [0.4, 0.4], [0.0, 0.05], 120

rng = np.random.default_rng(0)
np.random.seed(0)  # pyABC draws from numpy's global generator.


def experiment(parameters):
    (paths,) = solver.simulate([parameters], X0, TIMES, POPULATIONS, rng=rng, tol=1e-2)
    return paths[:, -1]


def summary(ends):
    """The drift climbs h·x1·x2, so that product carries most of what the data say about h."""
    return {"product": ends.prod(axis=1).mean()}


observed = experiment({"h": TRUE_H})

abc = pyabc.ABCSMC(
    lambda parameters: summary(experiment(parameters)),
    pyabc.Distribution(h=pyabc.RV("uniform", 0, LARGEST_H)),
    pyabc.PNormDistance(),
    population_size=40,
    eps=pyabc.QuantileEpsilon(alpha=0.35),
    sampler=pyabc.SingleCoreSampler(),
)
abc.new("sqlite://", summary(observed))
particles, weights = abc.run(max_nr_populations=2).get_distribution()

nodes, grid = np.linspace(0, LARGEST_H, 5), np.linspace(0, LARGEST_H, 201)
logliks = [solver(h=h).logpdf(X0, observed, TIMES[1]).sum() for h in nodes]
exact = np.exp(interpolate.CubicSpline(nodes, logliks)(grid) - max(logliks))
exact /= exact.sum()

for name, values, shares in [("ABC", particles.h, weights), ("exact", grid, exact)]:
    mean = np.average(values, weights=shares)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=shares))
    print(f"{name:>5} posterior: h = {mean:.2f} ± {spread:.2f} (true h = {TRUE_H:g})")

figure, (data, posterior) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
data.plot(*observed.T, "C0o", ms=4, label=f"t = {TIMES[1]}")
data.plot(*X0, "k+", ms=14, label="start")
data.set(xlabel="x1", ylabel="x2", xlim=(0, 1), ylim=(0, 1), title=f"{POPULATIONS} populations")
data.legend(frameon=False, loc="lower right")

posterior.hist(particles.h, np.arange(17), density=True, weights=weights, alpha=0.6, label="ABC")
posterior.plot(grid, exact / grid[1], "k", label="exact")
posterior.axvline(TRUE_H, color="C1", ls="--", label="true h")
posterior.set(xlabel="h", ylabel="density", title="Posterior, from a uniform prior")
posterior.legend(frameon=False)

figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "two_locus_abc.png", dpi=130)
