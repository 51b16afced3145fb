"""From samples to a frequency response."""
