"""The paper's ratio for Wright-Fisher with γ = 1, against logistic Brownian motion."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fpgen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="wright_fisher_ratio.png")
picture = parser.parse_args().picture

logistic = fpgen.Diffusion("y", "y*(1 - y)*(1 - 2*y)/2", "y*(1 - y)", domain=(0, 1))
process = fpgen.build(fpgen.models.wright_fisher, logistic)(gamma=1.0)

X0 = 0.3
TIMES = np.linspace(0, 0.5, 101)
SHOWN = [20, 40, 100]

# The paper's map sends the frequencies 0 to 1 to the logits −π/2 to π/2 of y.
beta = np.linspace(-np.pi / 2, np.pi / 2, 801)[1:-1]
x, y = (1 + np.sin(beta)) / 2, 1 / (1 + np.exp(-beta))
published = process.ratio_on_grid(X0, TIMES, y, steps=4000)
accurate = np.array([process.transition(X0, t, method="ratio").ratio(x) for t in TIMES[5::5]])

figure, (surface, slices) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
mesh = surface.pcolormesh(y, TIMES[5::5], accurate, vmin=0, vmax=5, rasterized=True)
figure.colorbar(mesh, extend="max", label="V")
surface.set(xlabel="y", ylabel="t", title='V from method="ratio"')

for colour, row in enumerate(SHOWN):
    slices.plot(
        y, accurate[row // 5 - 1], f"C{colour}", lw=5, alpha=0.45, label=f"t = {TIMES[row]:g}"
    )
    slices.plot(y, published[row], "k--", lw=1)
slices.plot([], [], "k--", lw=1, label="the paper's scheme")
slices.set(xlabel="y", ylabel="V", ylim=(0, 5.5), title="The paper's scheme ends at V = 1, not 0")
slices.legend(frameon=False, loc="upper left")

figure.suptitle(f"Wright-Fisher, γ = 1, from x = {X0}")
figure.savefig(picture, dpi=130)
