"""From a function written for NumPy to the text of a .cu model."""
