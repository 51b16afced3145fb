"""Least squares on the tones, at any instants."""
