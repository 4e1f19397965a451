"""Whole runs, which join the simulator to importance sampling and share out the work.

`passes` is the outline of a fit, `update` continues one, and `optimum` finds a maximum instead.
"""
