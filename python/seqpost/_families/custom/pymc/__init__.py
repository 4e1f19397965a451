"""A PyMC model as a seqpost model, with an audit of its densities' constants."""
