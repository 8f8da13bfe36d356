"""Replays a site's history in closed loop, and compares strategies."""
