"""Price downloads and price APIs."""
