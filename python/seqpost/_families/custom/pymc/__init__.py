"""Turns a PyMC model into a seqpost model.

PyMC needs its densities only up to a constant, but log ML needs them whole. So `priors` and
`observed` restore the constants that PyMC leaves out, and refuse what no constant could mend.
`widening` and `tails` restore the digits that its arithmetic loses. `graph` then compiles the
densities for many particles at once, and `model` hands them to seqpost.

JAX can evaluate them in PyTensor's place. `bridge` converts a graph, `in_jax` holds the results to
PyTensor's, and `backend` chooses between the two.
"""
