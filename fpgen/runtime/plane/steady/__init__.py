"""The stationary law in the plane.

flow.py → equilibria.py, cycles.py → wells.py → balance.py → stationary.py
"""
