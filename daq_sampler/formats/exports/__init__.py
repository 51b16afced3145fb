"""Writing samples and frequency responses for other programs."""
