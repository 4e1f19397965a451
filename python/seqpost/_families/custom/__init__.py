"""Users' own models: a registered .cu file, a step function, Python or PyMC."""
