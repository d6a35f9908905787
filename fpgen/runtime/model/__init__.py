"""A generated module once it is loaded: its kernels, its walls, and how its coefficients vary.

    kernels, bound, implicit    the module, and values for its parameters
    walls, switches             Feller's classes; kinks and jumps

Where the coefficients change smoothly, in reading order:

    variation           what the schemes ask
    coefficient_tape    the solvers' kernel, recorded by `tape`
    structure           which of its operations could hide something
    enclosure, boxes    bounds on what they hide within a box, and what that does to a law
"""
