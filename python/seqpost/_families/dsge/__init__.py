"""Dynamic stochastic general equilibrium models, read from Dynare's files.

`modfile` reads a file, and `kernel` writes its equations as C++. `likelihood` gives that to the
sampler, and `model` is what users build.
"""
