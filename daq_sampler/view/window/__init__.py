"""The window: its process as the program sees it, and in `qt` the process itself."""
