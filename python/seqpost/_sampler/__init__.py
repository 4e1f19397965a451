"""The thin driver of the engine, which knows no family of models."""
