"""The rounds of a measurement: what each shows, and the lines of them all."""
