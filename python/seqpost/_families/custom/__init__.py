"""Users' own models: a step function, a registered .cu file, a Python function or a PyMC model."""
