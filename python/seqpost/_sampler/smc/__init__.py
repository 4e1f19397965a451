"""The sequential posterior simulator of Durham and Geweke (2013).

Start with `simulator`, which is the paper's Algorithm 1. `policies` makes it adaptive (Algorithm 2)
or has it replay a `design`. `population` holds the particles, `moves` chooses the Metropolis steps
and `stopping` ends them. `record`, `totals` and `simulation` turn a run into its results.
"""
