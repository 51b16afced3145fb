"""The noise: its colour, its outliers and its level around each line."""
