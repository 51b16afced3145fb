"""Choosing the next round of a measurement from what the earlier ones showed. No device and no [plant] is seen here."""
