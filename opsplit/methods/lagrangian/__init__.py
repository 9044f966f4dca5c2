"""The augmented Lagrangian method, for problems with nonlinear maps."""
