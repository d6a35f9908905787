"""Selection on the ASIP coat-colour allele, from counts in ancient horses.

The counts are from Ludwig et al. 2009, doi:10.1126/science.1172750. Heterozygotes have the fitness
1 + s1 and homozygotes 1 + s2, in a population of 2,500 where the allele begins as one copy.

Run: python examples/horse_coat_selection.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import interpolate, stats

import fpgen

GENERATIONS = [780, 2660, 2840, 3180, 3300]
COUNTS, SIZES = np.array([1, 15, 12, 15, 18]), np.array([22, 20, 20, 36, 38])
ORIGIN = {"x0": 1 / 5000, "t0": 0}

model = fpgen.Diffusion(
    "x",
    drift="x*(1 - x)*(s1*(1 - 2*x) + s2*x) + 1e-6*(1 - 2*x)",
    diffusion="sqrt(x*(1 - x)/5000)",
    domain=(0, 1),
    name="diploid_selection",
)
solver, samples = fpgen.build(model), fpgen.Binomial(COUNTS, SIZES)

fit = solver.fit(GENERATIONS, samples, {"s1": 0.01, "s2": 0.002}, tol=1e-4, **ORIGIN)
neutral = solver(s1=0, s2=0).loglik(GENERATIONS, samples, **ORIGIN)
print(fit)
print(f"Without selection the log-likelihood is {neutral:.4f}.")


def loglik(log_s1, balance):
    """Heterozygotes are fittest, so selection holds the frequency at s1 / (2·s1 − s2)."""
    s1 = np.exp(log_s1)
    return solver(s1=s1, s2=s1 * (2 - 1 / balance)).loglik(GENERATIONS, samples, tol=1e-2, **ORIGIN)


# In these coordinates the surface is smooth enough for a spline through a coarse grid.
log_s1, balance = np.log(np.geomspace(5e-4, 0.1, 8)), np.linspace(0.3, 0.8, 6)
surface = interpolate.RectBivariateSpline(
    log_s1, balance, np.vectorize(loglik)(log_s1[:, None], balance)
)
s1, balance = np.geomspace(5e-4, 0.1, 200), np.linspace(0.3, 0.8, 200)
drop = fit.loglik - surface(np.log(s1), balance).T
best_s1, best_s2 = fit.params["s1"], fit.params["s2"]

figure, (history, contours) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
# A sample of size 0 is no observation, so it shows the path between the real samples.
times = np.union1d(np.arange(0, GENERATIONS[-1], 60), GENERATIONS)
counts, sizes = np.zeros((2, times.size))
counts[np.isin(times, GENERATIONS)], sizes[np.isin(times, GENERATIONS)] = COUNTS, SIZES
fit.process.smooth(times, fpgen.Binomial(counts, sizes), tol=1e-3, **ORIGIN).plot(history)
history.set(xlabel="generation", ylabel="frequency", ylim=(0, 1), title="The smoothed frequency")

filled = contours.contourf(s1, balance, drop.clip(0), np.arange(9), cmap="Blues_r", extend="max")
figure.colorbar(filled, label="log-likelihood below the maximum")
contours.contour(s1, balance, drop, [stats.chi2.ppf(0.95, 2) / 2], colors="C1")
contours.plot([], [], "C1", label="95% region")
contours.plot(best_s1, best_s1 / (2 * best_s1 - best_s2), "C1*", ms=12, label="maximum")
contours.set(xscale="log", xlabel="s1", ylabel="balanced frequency", title="Likelihood surface")
contours.legend(frameon=False, loc="upper right")

figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "horse_coat_selection.png", dpi=130)
