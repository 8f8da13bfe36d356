"""The site file, and the tables that go with it."""
