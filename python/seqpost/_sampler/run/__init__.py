"""Whole runs: the passes of a fit, what it makes later, and the sharing out of the work.

`passes` is the outline of a fit, and `estimation` its default route. `inner_fit` makes the predictive
`record` and the simulator's log on demand. `update` continues a fit, and `optimum` finds a maximum.
"""
