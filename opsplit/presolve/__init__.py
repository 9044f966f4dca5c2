"""Changes of a model that make it easier to solve, each with its way back."""
