"""Run the code of docs/gallery.md, with larger pictures, and draw its figures and the README's. It needs torch.

Run: python examples/gallery.py docs/images
"""

import argparse
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"


def solved(size):
    """Return the names that the page defines."""
    code = "\n".join(re.findall(r"^```python\n(.*?)^```$", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL))
    names = {}
    exec(re.sub(r"^size = \d+$", f"size = {size}", code, flags=re.MULTILINE), names)
    return SimpleNamespace(**names)


def panels(*titles, width=3.6, height=2.6):
    figure = Figure(figsize=(width * len(titles), height), layout="constrained")
    every = figure.subplots(1, len(titles))
    for axes, title in zip(every, titles, strict=True):
        axes.set_title(title, fontsize=10)
    return figure, every


def strip(pictures, side=2.1):
    figure, every = panels(*pictures, width=side, height=side + 0.3)
    for axes, picture in zip(every, pictures.values(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
    return figure


def pictures(page):
    zero_filled = (page.scanner.H @ page.samples).real.reshape(page.picture.shape)
    pairs = {
        "denoising": {"noisy": page.noisy, "denoised": page.denoised},
        "deblurring": {"blurred": page.blurred, "deblurred": page.deblurred},
        "inpainting": {"known pixels": page.known * page.picture, "inpainted": page.inpainted},
        "poisson": {"counts": page.counts / 50, "intensity": page.intensity / 50},
        "tomography": {"least squares": page.streaked, "reconstructed": page.section},
        "mri": {"inverse FFT": zero_filled, "reconstructed": page.scanned},
        "coils": {"inverse FFT": abs(page.aliased), "reconstructed": abs(page.combined)},
        "plug-and-play": {"blurred": page.grainy, "plug-and-play": page.plugged.solution},
    }
    figures = {name: strip({"original": page.picture, **pair}) for name, pair in pairs.items()}
    figures["network"] = strip({"blurred": page.grainy, "plug-and-play": page.learned, "RED": page.regularised})
    batch = {}
    for spread, noisy, cleaned in zip(page.spreads.flat, page.batch, page.cleaned, strict=True):
        batch |= {f"noise {spread}": noisy, f"weight {spread}": cleaned}
    figures["batch"] = strip(batch, side=1.3)
    figures["unknowns"] = strip(
        {
            "noisy": page.noisy,
            "generalised TV": page.generalised["u"],
            "with stripes": page.woven,
            "cartoon": page.layers["cartoon"],
            "texture, plus 0.5": 0.5 + page.dct.H @ page.layers["waves"],
        }
    )
    return figures | {"restoration": strip(pairs["deblurring"] | pairs["inpainting"])}


def fits(page):
    figure, (left, right) = panels("Support vector machine", "Quantiles 0.1, 0.5 and 0.9")
    points, (a, b, c) = page.features[:, :2].T, page.svm.solution
    left.scatter(*points, 9, np.where(page.labels > 0, "C0", "C1"))
    left.scatter(*points[:, page.supports], 40, facecolors="none", edgecolors="k", linewidths=0.5)
    left.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    ends = np.array(left.get_xlim())
    for level, style in ((-1, "k:"), (0, "k"), (1, "k:")):
        left.plot(ends, (level - c - a * ends) / b, style, linewidth=1)
    right.scatter(page.dose, page.response, 5, "0.65")
    right.plot(page.dose, np.transpose(page.quantiles))
    return figure


def series(page):
    figure, every = panels("Trend filtering", "l0 on the jumps")
    for axes, data, fit in zip(every, (page.series, page.signal), (page.trend, page.levels), strict=True):
        axes.plot(data, ".", color="0.65", markersize=3)
        axes.plot(fit)
    return figure


def matrices(page):
    figure, every = panels("Multi-task lasso: tasks by features", "Graphical lasso: the precision")
    for axes, matrix in zip(every, (page.coefficients.T, page.precision), strict=True):
        axes.imshow(matrix, cmap="RdBu", vmin=-np.abs(matrix).max(), vmax=np.abs(matrix).max())
        axes.set(xticks=[], yticks=[])
    return figure


def allocation(page):
    figure, (left, right) = panels("Holdings, coloured by sector", "Transport plan")
    left.bar(np.arange(page.holdings.size), page.holdings, color=[f"C{i}" for i in page.sectors.argmax(axis=0)])
    right.imshow(page.plan.T, cmap="Greys", origin="lower", extent=(0, 1, 0, 1))
    right.set(xlabel="from", ylabel="to")
    return figure


def save(figure, path):
    """Save a figure with few colours, which keeps a noisy one small."""
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        reduced = image.convert("RGB").quantize(48, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    reduced.save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=192, help="the side of the pictures")
    options = parser.parse_args()
    page = solved(options.size)
    options.folder.mkdir(parents=True, exist_ok=True)
    for name, figure in (
        pictures(page) | {draw.__name__: draw(page) for draw in (fits, series, matrices, allocation)}
    ).items():
        save(figure, options.folder / f"{name}.png")


if __name__ == "__main__":
    main()
