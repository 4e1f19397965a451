"""Regressions: their outcomes, formulas, group terms and predictions."""
