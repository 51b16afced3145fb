"""The data model: samples, schedules, waveforms, limits and what is known of an experiment."""
