"""CIR against CKLS on the quarterly US Treasury bill rate, 1959 to 2007.

CKLS frees the exponent of the noise, which CIR holds at 1/2, and has no closed-form likelihood.
The data are the Federal Reserve's (FRED), as statsmodels ships them.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from statsmodels.datasets import macrodata

from fpgen.generated.cir import solver as cir
from fpgen.generated.ckls import solver as ckls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="treasury_bill_models.png")
picture = parser.parse_args().picture

# In 2008 the rate fell almost to zero and was held there, which neither model describes.
table = macrodata.load_pandas().data.query("year <= 2007")
years, rates = table.year + (table.quarter - 1) / 4, table.tbilrate

# Rates stay in percent. Near 1, σ and the exponent are less entangled than near 0.01.
square_root = cir.fit(years, rates, {"kappa": 0.2, "theta": 5.0, "sigma": 0.5}, tol=1e-4)
free = ckls.fit(years, rates, {**square_root.params, "sigma": 0.3, "alpha": 1.0}, tol=1e-4)
statistic = 2 * (free.loglik - square_root.loglik)
print(square_root, free, sep="\n\n")
print(f"\nLikelihood ratio {statistic:.2f}, p = {stats.chi2.sf(statistic, 1):.1g}")

figure, (history, changes) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
history.plot(years, rates, "k", lw=1)
history.set(xlabel="year", ylabel="rate (%)", title="3-month Treasury bills")

levels = np.linspace(rates.min(), rates.max(), 20)
changes.plot(rates[:-1], np.diff(rates), "k.", ms=4, alpha=0.6)
for colour, name, fit in [("C0", "CIR", square_root), ("C1", "CKLS", free)]:
    quantiles = [fit.process.transition(level, 0.25).icdf([0.025, 0.975]) for level in levels]
    label = f"{name}: exponent {fit.params.get('alpha', 0.5):.2f}, AIC {fit.aic:.1f}"
    changes.plot(levels, quantiles - levels[:, None], colour, label=[label, None])
changes.set(xlabel="rate (%)", ylabel="change in a quarter", title="Fitted 95% bands")
changes.legend(frameon=False, loc="lower left")

figure.savefig(picture, dpi=130)
