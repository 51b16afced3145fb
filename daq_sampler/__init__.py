"""Frequency response measurement with a multisine and D-optimal, irregular sampling."""
