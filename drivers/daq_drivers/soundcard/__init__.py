"""A sound card in full duplex, through sounddevice and PortAudio."""
