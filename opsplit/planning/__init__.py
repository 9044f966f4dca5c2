"""Rules from what a model declares to a `Plan`, each with its reason, and the triggers that act on it later."""
