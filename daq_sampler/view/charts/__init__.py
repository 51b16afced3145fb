"""What each plot shows, as plain data. The window draws charts with pyqtgraph, and the report with matplotlib."""
