"""What the parts of a running gateway share: the context, tasks, the HTTP server and topic names."""
