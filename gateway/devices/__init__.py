"""Drivers: they turn messages into live state and ledger entries, and commands into messages."""
