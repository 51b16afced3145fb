"""What a channel holds beside its lines: finding it, and fitting it."""
