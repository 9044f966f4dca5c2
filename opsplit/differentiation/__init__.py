"""The derivative of a solution with respect to the arguments of its terms, by one linear system."""
