"""A microcontroller on a serial port, and its firmware."""
