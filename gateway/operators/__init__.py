"""Grid operators and buyers of flexibility: their limits, their requests, and our answers."""
