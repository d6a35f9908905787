"""The paper's ratios for Ornstein-Uhlenbeck against Brownian motion, beside the exact ones."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import fpgen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="ornstein_uhlenbeck_ratio.png")
picture = parser.parse_args().picture

solver = fpgen.build(fpgen.models.ornstein_uhlenbeck, fpgen.Diffusion("x", 0, "sigma"))

X0, T = 1.0, 1.0
grid = np.linspace(-5, 7, 1201)

figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for beta, panel in zip([25, 0.05, 0.005, 5e-20], panels.flat, strict=True):
    process = solver(beta=beta, sigma=1.0)
    shown = (grid > -0.6) & (grid < 0.6) if beta > 1 else (grid > -2) & (grid < 4)
    x = grid[shown]
    spread = np.sqrt(-np.expm1(-2 * beta * T) / (2 * beta))
    exact = norm.pdf(x, X0 * np.exp(-beta * T), spread) / norm.pdf(x, X0, np.sqrt(T))
    corrected = process.transition(X0, T, method="ratio").ratio(x)
    published = process.ratio_on_grid(X0, [0, T], grid, steps=4000)[-1, shown]

    panel.plot(x, exact, color="0.8", linewidth=6, label="exact")
    panel.plot(x, corrected, "C0", label='method="ratio"')
    panel.plot(x, published, "C3--", label="the paper's scheme on [−5, 7]")
    panel.set(xlabel="x", ylabel="V", title=f"β = {beta:g}")
    if np.ptp(exact) < 1e-3:
        panel.set_ylim(0.99, 1.01)
    errors = [np.max(np.abs(ratio - exact)) / exact.max() for ratio in (corrected, published)]
    print(f"beta={beta:g}: corrected off by {errors[0]:.1e}, as published by {errors[1]:.1e}")

figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.suptitle(f"dX = −βX dt + dW from x = {X0:g}, at t = {T:g}")
figure.savefig(picture, dpi=130)
