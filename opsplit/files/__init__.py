"""Spec files, and the array files that they name. Reading one never runs code or unpickles."""
