"""Digests, by which a results file recognises its study."""
