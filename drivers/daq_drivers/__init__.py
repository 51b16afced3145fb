"""Drivers for real devices. The core finds them through entry points."""
