"""Assembly: problems, solvers, specs and the automatic choice."""
