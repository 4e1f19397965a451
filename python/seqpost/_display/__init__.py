"""Summaries, plots, the report and progress."""
