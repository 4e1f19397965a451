"""The reader of Dynare's language, from a .mod file to equations, priors and data."""
