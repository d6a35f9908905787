"""Short steps: the ratio PDE solved as a power series for log V. Read the files in this order.

The series of one step
    frame.py       The proposal, and the coordinates that the series is written in.
    expansion.py   The PDE in those coordinates, and its solution order by order.
    estimate.py    Its error.
    reach.py       Whether the step can feel a wall or a kink.

Log densities
    densities.py   The entry point, which tries the next three.
    linear.py      The exact law of a linear SDE, for densities and for paths.
    orders.py      Each step's series, to the lowest order that will do.
    halves.py      A longer step, as two.

Paths
    rejection.py   One draw from a series.
    walk.py        Substeps, each with its own series.
    paths.py       The entry points, and the hand-over to another scheme.

The arithmetic underneath
    model.py       The module's `ratio_series`, recorded as a tape of elementary operations.
    taylor.py      The tape on power series, whose storage is in monomials.py.
"""
