"""The soak: python -m tests.soak [DAYS [SEED]]"""
