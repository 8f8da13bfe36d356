"""OSCP 2.0, the Open Smart Charging Protocol."""
