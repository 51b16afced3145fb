"""National Instruments devices, through NI-DAQmx."""
