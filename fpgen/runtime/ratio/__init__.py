"""The schemes that work on V, the target's density over the proposal's.

The paper's method, corrected, is four files. Read them in this order, beside the paper:

    start.py        V just after the start, in place of V = 1.
    scheme.py       One Crank-Nicolson or ADI step of Theorem 3.1, and the edges.
    sweeps.py       Its calls into the generated kernels.
    rejection.py    Algorithm 1.

The paper leaves the grid and the error to its reader. These choose the one and control the other:

    grid.py         A window of nodes that moves.
    march.py        The steps, and the window's route.
    solution.py     Refinement and extrapolation, to a tolerance.
    roughness.py    Kinks and jumps in the state.

These pose the problem, and turn its solution into a `Law`:

    posing.py, problem.py, proposal.py      The start, the walls and the proposal.
    density.py, interpolation.py, cells.py  V between the nodes, and a bound for each cell.
    transition.py, marginal.py              Draws, probabilities and means.

These are the paper's procedures as published, with no error control:

    fixed_grid.py, compact_adi.py                   `ratio_on_grid`.
    comparison.py, bounds.py, density_table.py      `ratio`, and Algorithm 1 under one bound.
    thinning.py                                     Algorithm 2.

`series/` solves the same PDE as a power series, for short steps.
"""
