"""Jobs that drive a rig: checking it, a run and a measurement."""
