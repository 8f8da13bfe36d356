"""The control step: a pure function of state, wishes and time that keeps every limit."""
