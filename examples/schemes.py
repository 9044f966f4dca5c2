"""Compare every scheme that applies on five problems, and write docs/schemes.md with its picture.

Run: python examples/schemes.py [folder]
"""

import argparse
import os
import platform
import warnings
from pathlib import Path
from string import Template

import numpy as np
import pylops
from matplotlib.figure import Figure
from scipy import sparse

from opsplit import ConvergenceWarning, Family, OpsplitError, Problem, Solver, compare, presets, schemes, solve
from opsplit.instances import sparse_feasibility
from opsplit.prox import L1, Box, Inequalities, LeastSquares, Linear, NonNegative, Quadratic, TotalVariation
from opsplit.stopping import MaxIterations, Residual

TOLERANCE, LIMIT, SEEDS, SOLVED = 1e-6, 2000, 10, 1e-12
STOP = Residual(TOLERANCE) | MaxIterations(LIMIT)
SCHEMES = {
    "DR": schemes.DouglasRachford(),
    "ADMM": schemes.ADMM(),
    "Relaxed": schemes.Relaxed(),
    "PR": schemes.PeacemanRachford(),
    "Shifted PR": schemes.ShiftedPeacemanRachford(),
    "Halpern": schemes.Halpern(),
    "RestartedHalpern": schemes.RestartedHalpern(),
    "Ryu": schemes.Ryu(),
    "MalitskyTam": schemes.MalitskyTam(),
    "Inertial DR": schemes.Inertial(schemes.DouglasRachford(), 0.3),
    "Ergodic DR": schemes.Ergodic(schemes.DouglasRachford()),
    "PrimalDual": schemes.PrimalDual(),
    "DavisYin": schemes.DavisYin(),
    "FISTA": schemes.FISTA(),
    "ForwardBackward": schemes.ForwardBackward(),
    "PALM": schemes.PALM(),
    "ProximalDCA": schemes.ProximalDCA(),
    "FourOperator": schemes.FourOperator(),
}
FOR_SETS = {
    "AlternatingProjections": schemes.AlternatingProjections(),
    "CyclicDouglasRachford": schemes.CyclicDouglasRachford(),
    "RAAR": schemes.RAAR(),
}
DRAWN = ("default", "ADMM", "Halpern", "PrimalDual", "DavisYin", "FISTA", "Shifted PR")


def lasso(rng, m=200, n=600):
    A = rng.standard_normal((m, n))
    b = A[:, : m // 10] @ rng.standard_normal(m // 10) + rng.standard_normal(m)
    return Problem(LeastSquares(A, b), L1(0.02 * np.abs(A.T @ b).max()))


def deblurring(rng, side=48):
    picture = np.kron(rng.random((8, 8)), np.ones((side // 8, side // 8)))
    profile = np.exp(-(np.arange(-3, 4) ** 2) / 2)
    blur = pylops.signalprocessing.Convolve2D(picture.shape, np.outer(profile, profile) / profile.sum() ** 2, (3, 3))
    seen = blur @ picture + 0.02 * rng.standard_normal(picture.shape)
    return Problem(LeastSquares(blur, seen), TotalVariation(0.01), Box(0, 1))


def quadratic_programme(rng, n=100, m=150):
    M = rng.standard_normal((n, n))
    return Problem(Quadratic(M.T @ M / n, rng.standard_normal(n)), Inequalities(rng.standard_normal((m, n)), -1, 1))


def linear_programme(rng, n=300, m=100):
    """A feasible point and a feasible dual point make sure that there is a solution."""
    A = sparse.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.05))
    b, c = A @ rng.random(n), A.T @ rng.standard_normal(m) + rng.random(n)
    return Problem(Linear(c), Inequalities(A, b, b), NonNegative())


def as_two_sets(seed, **sizes):
    distance, few = sparse_feasibility(seed=seed, **sizes).problem.terms
    return Problem(distance.set, few)


def finds_a_solution(result, instance):
    """The paper's test, on ½ dist²(x, {Ax = b})."""
    first = getattr(instance, "problem", instance).terms[0]
    affine = getattr(first, "set", first)
    return bool(np.sum((affine.prox(result.solution, 1.0) - result.solution) ** 2) / 2 < SOLVED)


def applicable(problem, candidates, *, proven, stop=STOP):
    """Return the solvers that take the problem, with a theorem if `proven`, and the names of the others."""
    solvers, others = {"default": Solver(stop=stop)}, []
    for name, scheme in candidates.items():
        try:
            takes = solve(problem, Solver(scheme, stop=MaxIterations(1))).guarantee or not proven
        except OpsplitError:
            takes = False
        if takes:
            solvers[name] = Solver(scheme, stop=stop)
        else:
            others.append(name)
    return solvers, others


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(row) + " |"
        for row in [header, ["---:" if name in COSTS else "---" for name in header], *rows]
    )


def costs(row):
    counts = (f"{row[key]:,.0f}" for key in ("iterations", "proxes", "products", "factorisations"))
    return [*counts, f"{1e3 * row['elapsed']:,.0f}"]


COSTS = ["iterations", "proxes", "products", "factorisations", "ms"]


def convex_section(title, problem, panel):
    solvers, others = applicable(problem, SCHEMES, proven=True)
    rows = compare({title: problem}, solvers, record="proxes").rows()
    exact = solve(problem, tol=1e-9, max_iterations=LIMIT).objective
    lines = [
        [
            row["solver"],
            *costs(row),
            f"{abs(row['objective'] - exact) / abs(exact):.0e}",
            "yes" if row["success"] else "no",
        ]
        for row in sorted(rows, key=lambda row: (not row["success"], row["elapsed"]))
    ]
    # Recording the optimality costs time, so the picture has runs of its own.
    drawn = {name: solvers[name] for name in DRAWN if name in solvers}
    draw(panel, title, problem, drawn)
    left_out = f"\n\nRefused, or with no theorem here: {', '.join(others)}." if others else ""
    return f"{table(['scheme', *COSTS, 'objective error', 'converged'], lines)}{left_out}"


def feasibility_section(panel, m=100, n=500):
    stop = Residual(1e-8) | MaxIterations(LIMIT)
    lines, others = [], []
    statements = {
        "distance": (sparse_feasibility, SCHEMES),
        "two sets": (as_two_sets, {"DR": SCHEMES["DR"], **FOR_SETS}),
    }
    for statement, (generator, candidates) in statements.items():
        first = generator(m=m, n=n, seed=0)
        first = getattr(first, "problem", first)
        solvers, refused = applicable(first, candidates, proven=False, stop=stop)
        if statement == "distance":
            draw(panel, "Sparse feasibility, seed 0", first, {name: solvers[name] for name in DRAWN})
            paper = {"The paper's PR": presets.paper_pr(), "The paper's DR150": presets.paper_dr(150)}
            solvers |= paper
        study = compare(
            {statement: Family(generator, seeds=SEEDS, m=m, n=n)}, solvers, success=finds_a_solution, record="proxes"
        )
        lines += [(row, statement) for row in study.summary()]
        others += refused
    lines.sort(key=lambda each: (-each[0]["successes"], each[0]["elapsed"]))
    rows = [[row["solver"], statement, f"{row['successes']} of {SEEDS}", *costs(row)] for row, statement in lines]
    return f"{table(['scheme', 'stated as', 'solved', *COSTS], rows)}\n\nRefused: {', '.join(others)}."


def draw(panel, title, problem, solvers):
    for name, solver in solvers.items():
        stop = solver.stop | MaxIterations(1000)
        result = solve(problem, Solver(solver.scheme, stop=stop), record="optimality")
        style = {"color": f"C{DRAWN.index(name)}", "linestyle": ("-", "--", "-.")[DRAWN.index(name) % 3]}
        panel.loglog(np.arange(1, result.iterations + 1), result.history["optimality"], label=name, **style)
    panel.set(title=title, xlabel="iterations", ylabel="optimality", ylim=(1e-9, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parents[1] / "docs")
    folder = parser.parse_args().folder
    (folder / "images").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables say which runs did not converge

    figure, rng = Figure(figsize=(12, 6.4), layout="constrained"), np.random.default_rng(0)
    *panels, spare = figure.subplots(2, 3).ravel()
    spare.set_axis_off()
    convex = {"Lasso": lasso, "TV deblurring": deblurring, "Quadratic programme": quadratic_programme}
    convex["Linear programme"] = linear_programme
    sections = {
        make.__name__: convex_section(title, make(rng), panel)
        for (title, make), panel in zip(convex.items(), panels, strict=False)
    }
    sections["feasibility"] = feasibility_section(panels[-1])
    spare.legend(*panels[-1].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(folder / "images" / "schemes.png", dpi=90)

    machine = f"{platform.machine()}, {os.cpu_count()} cores, NumPy {np.__version__}"
    page = Template(Path(__file__).with_name("schemes_page.txt").read_text("utf-8"))
    text = page.substitute(sections, tolerance=TOLERANCE, limit=LIMIT, solved=SOLVED, machine=machine)
    (folder / "schemes.md").write_text(text, "utf-8")


if __name__ == "__main__":
    main()
