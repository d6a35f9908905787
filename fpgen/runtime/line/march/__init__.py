"""One march: the log density ℓ(v, t) of a 1-D diffusion, from a point mass to the final time.

    ℓ_t = F_v + F ℓ_v,    F = a (ℓ_v - q)

This is the Fokker-Planck equation for p = exp(ℓ), solved by the method of lines: spectral elements
of degree 10 on a moving, adaptive mesh, and an implicit Runge-Kutta method of order 5 in log t.

    problem, mesh, levels    the coefficients, the unknowns, and the error allowed at each node
    run, driver              the loops over jumps in time and over steps
    start, fitting           the first mesh, from a point mass or from a given density
    step, method, stage      one Runge-Kutta step, its tableau, and one implicit stage
    interfaces               the stage's system for the edge fluxes, with the boundary conditions
    workspace, products      its storage and its matrix products, in vector lanes
    elimination              its solve on each panel
    sampling                 whether a panel or a step could pass over a feature
    adaptation               splitting and joining panels
    motion, window           free ends: moving them during a step, and cutting them between steps
    skirt, attachment        ends at a wall: the quasi-steady layer, and where it begins
    result                   the final mesh as an interpolant

A `side` is 0 for the lower end and 1 for the upper, so 2 side - 1 points outward. The settings in
each file are empirical: their comments say what each one guards against.
"""
