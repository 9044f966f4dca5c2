"""Table 1 of Li, Liu and Pong (2017): sparse least squares on random instances."""

from common import beside, iterations, published, random_cells, show, solvers

from opsplit.instances import sparse_regression

if __name__ == "__main__":
    paper, lines = published("table1.csv", "m", "n", "method"), []
    for cell, runs in random_cells(__doc__, sparse_regression, solvers([10, 30, 50], pr=True)).items():
        lines.append([*cell, *iterations(runs, paper[cell]), *beside(runs, "objective", paper[cell], ".2e")])
    show(["m", "n", "method", "median it.", "mean it.", "paper", "z", "median value", "mean value", "paper"], lines)
