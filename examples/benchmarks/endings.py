"""How runs end on random convex problems, against CVXPY.

python examples/benchmarks/endings.py --seeds 0:3000 --processes 2 --cache truths.jsonl
python examples/benchmarks/endings.py --show 17
python examples/benchmarks/endings.py --raw --seeds 0:2000
python examples/benchmarks/endings.py --raw --seeds 0:2000 --only polynomial cvxpy
"""

import argparse
import json
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from measure import header, row
from threadpoolctl import threadpool_limits
from tqdm import tqdm

sys.path.append(str(Path(__file__).parents[2] / "tests"))  # where the generator lives

from random_convex import Ending, Truth, case, raw_case, run, run_raw
from random_convex.raw import RAW_KINDS

KNOWN = {}  # the cached truths, by the key of their case


class Outcome(NamedTuple):
    seed: int
    tags: frozenset
    key: str
    truth: Truth
    ending: Ending | None
    description: str


def prepare(cache):
    threadpool_limits(1)
    if cache and cache.exists():
        KNOWN.update((key, Truth(*truth)) for key, *truth in map(json.loads, cache.read_text().splitlines()))


def outcome(seed, options):
    """Return what came of a seed, or None if its tags are not wanted."""
    drawn = raw_case(seed, options.tame) if options.raw else case(seed)
    if drawn.tags & set(options.without) or not drawn.tags >= set(options.only):
        return None
    key = drawn.key
    if key in KNOWN:
        drawn.truth = KNOWN[key]
    skipped = options.truths_only or drawn.truth.kind == "doubtful"
    ending = None if skipped else (run_raw if options.raw else run)(drawn, seconds=options.seconds)
    description = drawn.description if options.raw else f"{seed} ({'; '.join(sorted(drawn.tags))})"
    return Outcome(seed, drawn.tags, key, drawn.truth, ending, description)


def gather(options):
    """Yield the outcomes of the seeds, and add new truths to the cache."""
    seeds = range(*map(int, options.seeds.split(":")))
    with ProcessPoolExecutor(options.processes, initializer=prepare, initargs=(options.cache,)) as pool:
        outcomes = pool.map(outcome, seeds, [options] * len(seeds), chunksize=10)
        for found in filter(None, tqdm(outcomes, total=len(seeds), disable=None)):
            if options.cache and found.key not in KNOWN:
                with options.cache.open("a") as file:
                    file.write(json.dumps([found.key, *found.truth]) + "\n")
            yield found


def having(word, outcomes):
    return [found for found in outcomes if found.ending.verdict.word == word]


def unfinished(outcomes):
    count = len(having("unfinished", outcomes))
    return f"{count} of {len(outcomes)} ({count / len(outcomes):.1%})" if outcomes else ""


def summarise(name, outcomes):
    solvable = [found for found in outcomes if found.truth.kind == "solvable"]
    iterations = [found.ending.iterations for found in having("right", outcomes)]
    row(
        name,
        len(outcomes),
        len(having("false", outcomes)),
        unfinished([found for found in solvable if "touching" not in found.tags]),
        unfinished([found for found in solvable if "touching" in found.tags]),
        unfinished([found for found in outcomes if found.truth.kind != "solvable"]),
        round(statistics.median(iterations)) if iterations else "",
    )


def report(outcomes):
    header("tag", "cases", "false", "unfinished: solvable", "touching", "with no solution", "median iterations")
    summarise("**all**", outcomes)
    for kind in sorted({found.truth.kind for found in outcomes}):
        summarise(f"*{kind}*", [found for found in outcomes if found.truth.kind == kind])
    for tag in sorted({tag for found in outcomes for tag in found.tags}):
        summarise(tag, [found for found in outcomes if tag in found.tags])


def report_raw(outcomes):
    header("kind or tag", "cases", "right", "unfinished", "false", "median iterations")
    tags = {tag for found in outcomes for tag in found.tags}
    groups = {"**all**": outcomes}
    groups |= {f"*{kind}*": [found for found in outcomes if kind in found.tags] for kind in RAW_KINDS if kind in tags}
    groups |= {tag: [found for found in outcomes if tag in found.tags] for tag in sorted(tags - set(RAW_KINDS))}
    for name, group in groups.items():
        iterations = [found.ending.iterations for found in having("right", group)]
        median = round(statistics.median(iterations)) if iterations else ""
        row(name, len(group), len(iterations), unfinished(group), len(having("false", group)), median)


def list_faults(outcomes):
    for word in ("false", "unfinished"):
        print(f"\n{word.capitalize()}: {len(having(word, outcomes))}\n")
        for found in having(word, outcomes):
            print(f"- {found.description}: {found.ending.verdict.reason} ({found.ending.iterations} iterations)")


def show(seed):
    drawn = case(seed)
    print(drawn.description)
    print(f"# {drawn.truth.kind}")
    if drawn.truth.kind == "solvable":
        print(f"# objective {drawn.truth.optimum * drawn.space.worth} at {drawn.to_x(drawn.truth.minimiser).tolist()}")
    if drawn.truth.kind != "doubtful":
        print(f"# {run(drawn)}")


def show_raw(seed, tame):
    drawn = raw_case(seed, tame)
    print(f"{drawn.description}\n{drawn.truth.kind}")
    if drawn.truth.kind == "solvable":
        x, objective = drawn.twin.answer
        print(f"objective {objective} at {x.tolist()}")
    if drawn.truth.kind != "doubtful":
        print(run_raw(drawn))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", default="0:20000", metavar="FIRST:END", help="the end is left out")
    parser.add_argument("--raw", action="store_true", help=f"draw raw data, of the kinds {', '.join(RAW_KINDS)}")
    parser.add_argument("--tame", action="store_true", help="with --raw, push nothing out: a check of the judge")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--seconds", type=float, help="a time limit for each run, which then counts as unfinished")
    parser.add_argument("--cache", type=Path, help="a file that keeps the truths from one run to the next")
    parser.add_argument("--only", nargs="+", default=[], metavar="TAG", help="keep the cases with all of these tags")
    parser.add_argument("--without", nargs="+", default=[], metavar="TAG", help="leave out those with any of these")
    parser.add_argument("--truths-only", action="store_true", help="fill the cache, and solve nothing")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one case as a program, and how it ends")
    options = parser.parse_args()
    if options.show is not None:
        return show_raw(options.show, options.tame) if options.raw else show(options.show)
    prepare(options.cache)
    outcomes = list(gather(options))
    dropped = sum(found.truth.kind == "doubtful" for found in outcomes)
    print(f"{len(outcomes)} cases, of which {dropped} are dropped: the twin is doubtful, or has no minimiser.")
    if judged := [found for found in outcomes if found.ending]:
        (report_raw if options.raw else report)(judged)
        list_faults(judged)
    return 1 if having("false", judged) else 0


if __name__ == "__main__":
    sys.exit(main())
