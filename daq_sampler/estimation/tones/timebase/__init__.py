"""The time base that the channels share: rounded stamps, clock rate, wander and jitter."""
