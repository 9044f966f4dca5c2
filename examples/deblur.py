"""Deblur a 512 x 512 code through a PyLops convolution, whose matrix would take 550 GB.

Run: python examples/deblur.py [--picture docs/images/deblur.png]
"""

import argparse

import numpy as np
import pylops

from opsplit import Problem, Solver, solve
from opsplit.prox import Box, LeastSquares
from opsplit.stopping import RelativeChange


def photograph(size=512):
    """Return a random code of 4 x 4 cells, a Gaussian blur, and what a noisy camera sees through it."""
    rng = np.random.default_rng(0)
    code = np.kron(rng.integers(2, size=(size // 4, size // 4)), np.ones((4, 4)))
    profile = np.exp(-(np.arange(-7, 8) ** 2) / (2 * 2.0**2))
    blur = pylops.signalprocessing.Convolve2D(code.shape, np.outer(profile, profile) / profile.sum() ** 2, (7, 7))
    return code, blur, blur @ code + 0.01 * rng.standard_normal(code.shape)


def draw(pictures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
        axes.imshow(picture[:96, :96], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="the picture's side, a multiple of 4")
    parser.add_argument("--picture", default="deblur.png", help="where to draw a corner of each picture")
    options = parser.parse_args()
    code, blur, seen = photograph(options.size)

    # The picture settles long before the optimality conditions hold in every pixel.
    result = solve(Problem(LeastSquares(blur, seen), Box(0, 1)), Solver(stop=RelativeChange(3e-4)))

    print(result)
    for name, picture in (("blurred", seen), ("recovered", result.solution)):
        print(f"{name}: {np.mean((picture > 0.5) != code):.2%} of the pixels are on the wrong side of grey")
    draw({"original": code, "blurred, with noise": seen, "recovered": result.solution}, options.picture)


if __name__ == "__main__":
    main()
