"""Time to read a 1000 x 20000 CSV file, against NumPy and pandas, which are told its form.

Run: python examples/benchmarks/read_csv.py [--rows 1000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from opsplit.formats.reading import read_array


def timed(read, expected):
    began = time.perf_counter()
    array = read()
    elapsed = time.perf_counter() - began
    np.testing.assert_allclose(array, expected, rtol=1e-12)
    return elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    rows = parser.parse_args().rows
    data = np.random.default_rng(0).standard_normal((rows, 20_000)).round(6)
    lines = [",".join(map(repr, row.tolist())) for row in data]
    header = ";".join(["", *(f"x{column}" for column in range(data.shape[1]))])
    european = (f"row {index};" + line.replace(",", ";").replace(".", ",") for index, line in enumerate(lines))

    with tempfile.TemporaryDirectory() as folder:
        plain, saved = Path(folder, "plain.csv"), Path(folder, "saved.csv")
        plain.write_text("\n".join(lines))
        saved.write_text("\r\n".join([header, *european]), encoding="utf-8-sig", newline="")
        readers = {
            "plain": {
                "opsplit": lambda: read_array(plain, {}),
                "numpy.loadtxt": lambda: np.loadtxt(plain, delimiter=","),
                "pandas.read_csv": lambda: pd.read_csv(plain, header=None, low_memory=False).to_numpy(),
            },
            "header, labels, decimal commas": {
                "opsplit": lambda: read_array(saved, {}),
                "pandas.read_csv": lambda: pd.read_csv(
                    saved, sep=";", decimal=",", index_col=0, low_memory=False
                ).to_numpy(),
            },
        }
        for form, group in readers.items():
            for name, read in group.items():
                print(f"{form:32}{name:18}{timed(read, data):6.2f} s", flush=True)


if __name__ == "__main__":
    main()
