"""Table 2 of Li, Liu and Pong (2017): sparse least squares on gene expression data, which you supply."""

from functools import partial
from pathlib import Path

import numpy as np
from common import parser, published, run, show, solvers
from scipy.io import loadmat

from opsplit import Array, Grid
from opsplit.instances import standardized

# The paper's data sets, by samples and genes. Data of any other shape have no published figures.
DATA_SETS = {(72, 3501): "leukemia", (148, 4514): "lymph", (76, 4919): "breast", (62, 2000): "colon"}


def read(path: Path) -> tuple[Array, Array]:
    try:
        arrays = loadmat(str(path)) if path.suffix == ".mat" else np.load(path)
        return arrays["A"], arrays["b"].ravel()
    except Exception as error:  # each reader has its own errors
        raise SystemExit(f"{path} is not an .npz or .mat file with the arrays A and b: {error}") from error


if __name__ == "__main__":
    arguments = parser(__doc__, "k = 10 alone, not 10, 20 and 30")
    arguments.add_argument("data", type=Path, help="an .npz or .mat file with A (samples by genes, raw) and b")
    options = arguments.parse_args()
    A, b = read(options.data)
    name = DATA_SETS.get(A.shape, options.data.stem)
    paper = published("table2.csv", "data", "k", "method") if A.shape in DATA_SETS else {}

    grid = Grid(partial(standardized, A, b), k=[10] if options.quick else [10, 20, 30])
    lines = []
    for row in run(options, {name: grid}, solvers([10, 30, 50], pr=True, tol=1e-5)):
        cell = name, str(row["k"]), row["solver"]
        theirs = paper.get(cell, {"iterations": "", "objective": ""})
        lines.append(
            [*cell, str(row["iterations"]), theirs["iterations"], f"{row['objective']:.2e}", theirs["objective"]]
        )
    show(["data", "k", "method", "iterations", "paper", "value", "paper"], lines)
    if not paper:
        print(f"\nThe paper has no data set of shape {A.shape}, so its figures are left out.")
