"""The soaks: python -m tests.soak depot|car-park [DAYS [SEED]]"""
