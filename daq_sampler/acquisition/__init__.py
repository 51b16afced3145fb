"""The driver contract, the scheduler and the safety checks."""
