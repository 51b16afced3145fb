"""A frequency response, wherever it came from: its lines and covariance, its algebra, its means and its tables."""
