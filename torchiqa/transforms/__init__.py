"""Colour spaces, filters, pyramids and wavelets, in plain PyTorch."""
