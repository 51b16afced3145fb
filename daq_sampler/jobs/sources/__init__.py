"""From a run file, a data file or arrays to a recording, with its channels and tones."""
