"""A scan of simulated loci for selection, shared among the workers of a Dask cluster.

A population of 5,000 diploids is sampled nine times. A few of its loci are selected, and the rest
are neutral. Each worker takes the likelihood of every locus at some values of the selection
coefficient s, since all the loci share the work for one value.

Run: python examples/selection_scan.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client, LocalCluster
from scipy import interpolate, stats

import fpgen

LOCI, CHROMOSOMES, SAMPLE = 1000, 10_000, 100
GENERATIONS = 20 * np.arange(9)
PLANTED = {130: 0.04, 385: -0.035, 610: 0.03, 842: -0.045}
GRID = np.linspace(-0.06, 0.06, 9)
# Workers that are threads start at once. For a real genome, pass processes=True or use a cluster.
CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def simulated_counts(rng):
    """From the discrete Wright-Fisher model, of which the diffusion is the limit."""
    s, columns = np.zeros(LOCI), []
    s[list(PLANTED)] = list(PLANTED.values())
    x = np.where(s == 0, rng.random(LOCI), np.where(s > 0, 0.2, 0.8))
    for generation in range(GENERATIONS[-1] + 1):
        if generation in GENERATIONS:
            columns.append(rng.binomial(SAMPLE, x))
        x = rng.binomial(CHROMOSOMES, x * (1 + s / 2) / (1 + s * x / 2)) / CHROMOSOMES
    return np.transpose(columns)


def loglik_of_each_locus(s, solver, counts):
    samples = fpgen.Binomial(counts, SAMPLE)
    return solver(s=s).loglik(GENERATIONS, samples, x0=stats.uniform(), tol=1e-4)


def main():
    noise = f"sqrt(x*(1 - x)/{CHROMOSOMES})"
    solver = fpgen.build(fpgen.Diffusion("x", "s*x*(1 - x)/2", noise, domain=(0, 1)))
    counts = simulated_counts(np.random.default_rng(0))
    with LocalCluster(**CLUSTER) as cluster, Client(cluster) as client:
        tasks = client.map(loglik_of_each_locus, GRID.tolist(), solver=solver, counts=counts)
        logliks = client.gather(tasks)

    curves, fine = interpolate.CubicSpline(GRID, logliks), np.linspace(GRID[0], GRID[-1], 241)
    estimates, ratios = fine[curves(fine).argmax(axis=0)], 2 * (curves(fine).max(0) - curves(0))
    threshold = stats.chi2.isf(0.01 / LOCI, 1)  # Bonferroni's rule, for a 1% chance of a false find
    found = np.flatnonzero(ratios > threshold)
    for locus in found:
        print(f"locus {locus}: s = {estimates[locus]:+.3f} (true {PLANTED.get(locus, 0):+.3f})")
    assert found.tolist() == list(PLANTED), "The scan should find the planted loci, and no others."

    figure, (scan, history) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    scan.plot(ratios, "C0.", ms=4)
    scan.plot(found, ratios[found], "C1o", fillstyle="none", ms=10, label="planted")
    scan.axhline(threshold, color="0.4", ls="--", label="threshold")
    scan.set(xlabel="locus", ylabel="likelihood-ratio statistic", title=f"{LOCI:,} loci")
    scan.legend(frameon=False)
    best = ratios.argmax()
    samples = fpgen.Binomial(counts[best], SAMPLE)
    solver(s=estimates[best]).smooth(GENERATIONS, samples, x0=stats.uniform(), tol=1e-3).plot(
        history
    )
    history.set(xlabel="generation", ylabel="frequency", title=f"Locus {best}")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "selection_scan.png", dpi=130)


if __name__ == "__main__":
    main()
