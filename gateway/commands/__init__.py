"""One file a command. Each is imported only when it runs, so that the others start quickly."""
