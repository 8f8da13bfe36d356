"""The `sitegate fleet` commands, which keep many sites within shared limits."""
