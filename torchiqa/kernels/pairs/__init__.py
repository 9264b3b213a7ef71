"""Counting ordered pairs, for the P-test. It has no formula, and runs on the CPU alone."""
