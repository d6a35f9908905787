"""Ready declarations. Each has a compiled solver of the same name in `fpgen.generated`."""

from fpgen.symbolic.model import Diffusion

__all__ = [
    "cev",
    "cir",
    "ckls",
    "double_well",
    "gbm",
    "heston",
    "kramers",
    "ornstein_uhlenbeck",
    "two_locus_wright_fisher",
    "wright_fisher",
    "wright_fisher_mutation",
]

ornstein_uhlenbeck = Diffusion("x", "-beta*x", "sigma", name="ornstein_uhlenbeck")

gbm = Diffusion("x", "mu*x", "sigma*x", domain=(0, None), name="gbm")

cir = Diffusion("x", "kappa*(theta - x)", "sigma*sqrt(x)", domain=(0, None), name="cir")

cev = Diffusion("x", 0, "sigma*x^alpha", domain=(0, None), name="cev")

ckls = Diffusion("x", "kappa*(theta - x)", "sigma*x^alpha", domain=(0, None), name="ckls")

double_well = Diffusion("x", "x - x^3", "sigma", name="double_well")

wright_fisher = Diffusion(
    "x", "gamma*x*(1 - x)", "sqrt(x*(1 - x))", domain=(0, 1), name="wright_fisher"
)

wright_fisher_mutation = Diffusion(
    "x",
    "gamma*x*(1 - x) + (a*(1 - x) - b*x)/2",
    "sqrt(x*(1 - x))",
    domain=(0, 1),
    name="wright_fisher_mutation",
)

two_locus_wright_fisher = Diffusion(
    ["x1", "x2"],
    ["h*x1*(1 - x1)*x2", "h*x2*(1 - x2)*x1"],
    [["sqrt(x1*(1 - x1))", 0], [0, "sqrt(x2*(1 - x2))"]],
    domain=[(0, 1), (0, 1)],
    name="two_locus_wright_fisher",
)

heston = Diffusion(
    ["x", "v"],
    ["mu - v/2", "kappa*(theta - v)"],
    [["sqrt(v)", 0], ["rho*xi*sqrt(v)", "sqrt(1 - rho^2)*xi*sqrt(v)"]],
    domain=[(None, None), (0, None)],
    name="heston",
)

kramers = Diffusion(["x", "v"], ["v", "x - x^3 - gamma*v"], [[0], ["sigma"]], name="kramers")
