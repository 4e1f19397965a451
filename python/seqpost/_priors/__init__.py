"""Turns a user's mapping of distributions into a prior that can be drawn from and evaluated.

`reading` turns the mapping into `Term`s, which are plain data that a file can hold. A `Prior` makes
a `Factor` of each term, and the factors do the work. The common ones are evaluated by the engine's
kernels. The rest are evaluated "on the host", which is to say in Python, and `audit` tests that
those integrate to one.

Each parameter has two scales. The natural scale is the one that the user wrote the prior on. The
sampler's scale, called theta, covers the whole real line: a positive parameter becomes its log, and
a group effect becomes its standardised value. To "constrain" is to go from theta to the natural scale.
"""
