"""Protocols and value types: the bottom layer, which every other one may import."""
