"""Heston's model, fitted by maximum likelihood to daily closes of an index and its volatility.

The file has a header, and then a row for each trading day with the date, the index, and a
volatility in percent such as the VIX. With no file, ten years are drawn from the model itself.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from fpgen.generated.heston import solver

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("closes", nargs="?", help="a CSV file")
parser.add_argument("--picture", default="heston_fit.png")
arguments = parser.parse_args()

DAY = 1 / 252
if arguments.closes:
    index, volatility = np.loadtxt(arguments.closes, delimiter=",", skiprows=1, usecols=(1, 2)).T
    states = np.column_stack([np.log(index), (volatility / 100) ** 2])
else:
    market = solver(mu=0.06, kappa=5, theta=0.05, xi=0.35, rho=-0.7)
    (states,) = market.paths([np.log(1000), 0.04], DAY * np.arange(2521), 1, rng=0)
years = DAY * np.arange(len(states))

# A start from the daily changes keeps the search among parameters for which a day is a short step.
changes = np.diff(states, axis=0) / np.sqrt(states[:-1, 1:] * DAY)
start = {"mu": 0.05, "kappa": 4.0, "theta": states[:, 1].mean()}
start |= {"xi": changes[:, 1].std(), "rho": np.corrcoef(changes.T)[0, 1]}
fit = solver.fit(years, states, start)
print(fit)

figure, (history, future) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
history.plot(years, 100 * np.sqrt(states[:, 1]), "k", lw=0.6)
history.axhline(100 * np.sqrt(fit.params["theta"]), color="C0", label="fitted √θ")
history.set(xlabel="years", ylabel="volatility (%)", title=arguments.closes or "Simulated closes")
history.legend(frameon=False)

days = np.arange(11)
paths = fit.process.paths(states[-1], DAY * days, 2000, rng=0)
returns = 100 * np.expm1(paths[..., 0] - states[-1, 0])
for share, opacity in (0.01, 0.2), (0.25, 0.4):
    band = np.quantile(returns, [share, 1 - share], axis=0)
    future.fill_between(days, *band, color="C0", alpha=opacity, lw=0, label=f"{1 - 2 * share:.0%}")
future.set(xlabel="trading days", ylabel="return (%)", title="The index after the last close")
future.legend(frameon=False, loc="lower left")

figure.savefig(arguments.picture, dpi=130)
