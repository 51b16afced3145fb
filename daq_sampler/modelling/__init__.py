"""Parametric models of a frequency response."""
