"""What the site can expect, learned from its own ledger."""
