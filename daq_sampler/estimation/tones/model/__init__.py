"""The linear model of one channel: its tones, further terms and noise colour, and their least-squares fit."""
