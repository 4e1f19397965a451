"""A fit as people see it: summaries, figures and the report."""
