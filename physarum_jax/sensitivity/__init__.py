"""Derivatives of the engine's results."""
