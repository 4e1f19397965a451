"""Errors, estimates, settings, seeds and files: what every layer stands on."""
