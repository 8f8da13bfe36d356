"""Provides what the services of a running gateway share: the context, timekeeping, tasks, HTTP and topic names."""
