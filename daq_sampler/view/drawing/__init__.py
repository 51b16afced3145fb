"""Charts in matplotlib, for the figures and the report."""
