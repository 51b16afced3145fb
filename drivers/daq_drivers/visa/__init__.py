"""Bench instruments over VISA: a waveform generator, and a scope or meters as the digitiser."""
