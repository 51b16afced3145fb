"""What is shown, as plain data, whatever shows it."""
