"""Problem in, plan out. No I/O, and no clock but the solver's time limit."""

__all__: list[str] = []
