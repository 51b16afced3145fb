"""Least squares, Fourier sums and tests, which know nothing of rigs."""
