"""Turns a NumPyro model into a seqpost model.

`source` runs the user's function with values of our choosing. `survey` does that once to find its
`sites`, and `trials` several times to see what depends on the parameters. Both refuse what has no
marginal likelihood. `coordinates` maps each free site to the real line, `densities` evaluates one site,
`enumeration` sums out the discrete ones, and `imputation` serves those that fill gaps in the data.
`graph` puts all that together as JAX programs, and `model` hands them to seqpost, with `row_labels`.
"""
