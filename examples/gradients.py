"""Run the code of docs/gradients.md, and draw its figure. It needs torch.

Run: python examples/gradients.py docs/images
"""

import argparse
import re
from pathlib import Path
from types import SimpleNamespace

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

PAGE = Path(__file__).parents[1] / "docs" / "gradients.md"


def solved():
    """Return the names that the page defines."""
    names = {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)), names)
    return SimpleNamespace(**names)


def search(axes, page):
    axes.semilogx(page.grid, page.losses, ".-", color="0.6", label=f"a grid: {len(page.grid)} solves")
    axes.semilogx(*zip(*page.tried.items(), strict=True), "o", label=f"by the gradient: {len(page.tried)} solves")
    for number, point in enumerate([*page.tried.items()][:3], 1):
        axes.annotate(str(number), point, xytext=(-9, 4), textcoords="offset points", color="C0")
    axes.set(xlabel="the lasso's weight", ylabel="validation loss")
    axes.legend(frameon=False)


def drawn(page):
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    every = figure.subplot_mosaic([["search", "noisy", "weights"], ["search", "one", "map"]], width_ratios=[2, 1, 1])
    search(every.pop("search"), page)
    pictures = {
        "noisy": ("noisy", page.noisy),
        "one": ("the best single weight", page.by_one),
        "map": ("the learnt weights", page.by_map),
    }
    for key, (title, picture) in pictures.items():
        every[key].imshow(picture, cmap="gray", vmin=0, vmax=1)
        every[key].set_title(f"{title}\nRMS error {(picture - page.clean).square().mean().sqrt():.3f}", fontsize=10)
    weights = every["weights"].imshow(page.log_weights.detach().exp(), norm=LogNorm())
    figure.colorbar(weights, cax=every["weights"].inset_axes((1.04, 0, 0.05, 1)))
    every["weights"].set_title("the weight map", fontsize=10)
    for axes in every.values():
        axes.set_axis_off()
    return figure


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path, nargs="?", default=Path(), help="where to save the picture")
    folder = arguments.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    drawn(solved()).savefig(folder / "gradients.png", dpi=100)
