"""The simulated plant, its driver, and emulated devices."""
