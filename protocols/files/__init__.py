"""Reads text, YAML, JSON, CSV and xlsx files as editors and spreadsheets save them, and writes files atomically."""
