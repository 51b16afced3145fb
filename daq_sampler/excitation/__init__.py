"""Building a waveform, choosing its phases and bounding its peaks."""
