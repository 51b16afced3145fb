"""The time base that the channels share: clock rate, wander and jitter."""
