"""Input: file readers, data frames, and the one normaliser that every fit goes through."""
