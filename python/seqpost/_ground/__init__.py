"""The lowest layer, which every other may use: errors, estimates, settings, seeds and files."""
