"""Choosing the instants."""
