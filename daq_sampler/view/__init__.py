"""Showing runs to people: in the terminal, in a window and as a report."""
