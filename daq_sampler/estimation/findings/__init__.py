"""The catalogue of what an analysis can find. Code decides on these values, and `warning` makes the words last.

base        What a finding is, and every cause of `unreliable`.
sampling    Of the readings, the instants and the clocks.
nuisance    What a channel holds beside its tones.
broadband   Of a record whose input has no tones.
response    Of G itself.
rounds      Between runs and rounds.
"""
