"""The paper's ratio surfaces for two loci, against logistic Brownian motion in each."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fpgen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="two_locus_ratio.png")
picture = parser.parse_args().picture

logistic = fpgen.Diffusion(
    ["y1", "y2"],
    ["y1*(1 - y1)*(1 - 2*y1)/2", "y2*(1 - y2)*(1 - 2*y2)/2"],
    [["y1*(1 - y1)", 0], [0, "y2*(1 - y2)"]],
    domain=[(0, 1), (0, 1)],
)
solver = fpgen.build(fpgen.models.two_locus_wright_fisher, logistic)

X0 = [0.4, 0.5]
TIMES = {0: 0.2, 1: 0.2, 10: 0.2, 50: 0.05}

# The paper's map sends the frequencies 0 to 1 to the logits −π/2 to π/2 of y.
beta = np.linspace(-np.pi / 2, np.pi / 2, 83)[1:-1]
x, y = (1 + np.sin(beta)) / 2, 1 / (1 + np.exp(-beta))
states = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1)

figure = plt.figure(figsize=(15, 7.6), layout="constrained")
for column, (h, t) in enumerate(TIMES.items()):
    process = solver(h=h)
    law = process.transition(X0, t, method="ratio")
    published = process.ratio_on_grid(X0, [0, t], (y, y), steps=400)[-1]
    # Where the target has next to no mass, V is a quotient of two negligible densities.
    shown = law.pdf(states) > 1e-4
    accurate = np.full(shown.shape, np.nan)
    accurate[shown] = law.ratio(states[shown])
    peak = np.nanmax(accurate)

    surface = figure.add_subplot(2, 4, column + 1, projection="3d")
    grid = np.meshgrid(y, y, indexing="ij")
    surface.plot_surface(*grid, accurate / peak, cmap="viridis", vmin=0, vmax=1, linewidth=0)
    surface.set(xlabel="y1", ylabel="y2", zlim=(0, 1), title=f"h = {h}, t = {t}: V / {peak:.3g}")
    surface.view_init(28, -125)

    diagonal = figure.add_subplot(2, 4, column + 5)
    diagonal.semilogy(y, accurate.diagonal(), lw=5, alpha=0.45, label='method="ratio"')
    diagonal.semilogy(y, published.diagonal(), "k--", lw=1, label="the paper's scheme")
    diagonal.set(xlabel="y1 = y2", ylabel="V")
    if column == 0:
        diagonal.legend(frameon=False)

figure.suptitle(f"Two-locus Wright-Fisher from x = ({X0[0]}, {X0[1]})")
figure.savefig(picture, dpi=100)
