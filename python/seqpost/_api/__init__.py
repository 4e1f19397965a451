"""The functions and classes that users call, and the registry of built-in models."""
