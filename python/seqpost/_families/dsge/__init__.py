"""Dynamic stochastic general equilibrium models, read from Dynare's files."""
