"""Results, progress and messages in the terminal."""
