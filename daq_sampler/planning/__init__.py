"""Choosing the next round of a measurement from what the earlier ones showed. No device and no [plant] is seen here.

knowledge   The gain and the noise so far, with the working model from `modelling`.
lines       The lines that are needed: a `cover` of the band, and more on resonances, notches and margins.
loudness    How loud each may be, within the rig's `allowance` and the plant's `ringing`.
sharing     Which of them play together. A costly line plays alone, since one tone has the lowest crest factor.
composing   The waveform, window and samples of that round.
series      Rounds with the same tones and random phases, where G may depend on the level.
endings     Why it stops, and the advice that goes with that.
planner     Whether to probe, to measure, to test the model or to stop.
"""
