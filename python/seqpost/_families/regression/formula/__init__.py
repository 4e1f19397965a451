"""Formulas, from their text to the columns of a design matrix.

`syntax` splits a formula into terms, `expressions` computes each factor of a term, and
`design_matrix` multiplies the factors out into columns. `formula.Formula` drives all three.
"""
