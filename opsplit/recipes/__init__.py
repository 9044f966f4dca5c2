"""Ready-made searches for sparse vectors: long-step Douglas-Rachford, with greedy growth, refits and swaps."""

from opsplit.recipes.equations import sparse_solution
from opsplit.recipes.result import SolutionResult, SubsetResult
from opsplit.recipes.subset import best_subset

__all__ = ["SolutionResult", "SubsetResult", "best_subset", "sparse_solution"]
