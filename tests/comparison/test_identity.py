import enum
import json
import sys
import threading
from functools import cache, cached_property, partialmethod
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pylops
import pyproximal
import pytest
from comparison import released
from comparison.studies import CountsThreads, dr, lasso, of
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu

from opsplit import OpsplitError, Problem, Solver, compare, solve
from opsplit.digests.digester import digest, fingerprint
from opsplit.prox import (
    L1,
    Inequalities,
    LeastSquares,
    SquaredNorm,
    TotalVariation,
    compose,
    from_denoiser,
    from_functions,
    from_projection,
)
from opsplit.stopping import MaxIterations
from opsplit.stored import FirstEdition


def defined(source, **constants):
    namespace = {"__name__": "script", **constants}
    exec(source, namespace)
    return digest(namespace["thing"])


def test_identity_ignores_caches_and_storage_order():
    used = lasso(0)
    solve(used, dr())
    assert digest(used) == digest(lasso(0)) != digest(lasso(1))
    A = np.arange(6.0).reshape(2, 3)
    assert digest(A) == digest(np.asfortranarray(A)) != digest(A.reshape(3, 2))
    assert digest(A) != digest(A.astype(np.float32))

    def with_sparse(matrix):
        return Problem(LeastSquares(sparse.csr_array(matrix), [1, 2]), L1())

    used = with_sparse(A)
    solve(used, dr())
    assert digest(used) == digest(with_sparse(A)) != digest(with_sparse(2 * A))


def test_identity_covers_the_users_code_and_what_it_reads():
    clip = "thing = lambda x: x.clip(0, top)"
    assert defined(clip, top=1) == defined("\n\n" + clip, top=1, unread=5) != defined(clip, top=2)
    term = "class Term:\n  def prox(self, x, step): return x / {}\nthing = Term()"
    assert defined(term.format(2)) == defined(term.format(2)) != defined(term.format(3))
    assert digest(from_projection(np.floor)) != digest(from_projection(np.ceil))


@pytest.mark.parametrize(
    "source",
    [
        "class Term:\n  def prox(self, x, step): return x / weight\nthing = Term()",
        "class Term:\n  w = weight\n  def prox(self, x, step): return x / self.w\nthing = Term()",
        "class Term:\n  def prox(self, x, step, w=weight): return x / w\nthing = Term()",
        "class Term:\n  @staticmethod\n  def prox(x, step): return x / weight\nthing = Term()",
        "class Term(L1):\n  def __init__(self): super().__init__(weight)\nthing = Term()",
        "thing = from_functions(abs, lambda x, step: x / weight)",
        "thing = from_functions(abs, max, gradient=lambda x: weight * x)",
        "thing = from_projection(cache(lambda x: weight))",
        "thing = splu(weight * sparse.eye_array(2, format='csc'))",
    ],
)
def test_identity_covers_a_weight_wherever_it_is_kept(source):
    tools = {"L1": L1, "from_functions": from_functions, "from_projection": from_projection, "cache": cache}
    one, same, other = (defined(source, weight=weight, splu=splu, sparse=sparse, **tools) for weight in (2, 2, 3))
    assert one == same != other


def test_identity_ignores_the_logs_and_counters_of_a_class():
    source = """
log, calls = [], 0
class Term:
    uses = 0
    def prox(self, x, step):
        global calls
        calls += 1
        Term.uses += 1
        log.append(step)
thing = Term()
for _ in range(times):
    thing.prox(0, 1)
"""
    assert defined(source, times=0) == defined(source, times=2)


@pytest.mark.parametrize(
    "term",
    [
        lambda op: LeastSquares(op, np.ones(3)),
        lambda op: LeastSquares(aslinearoperator(op), np.ones(3)),
        lambda op: compose(SquaredNorm(), op, np.ones(3)),
        lambda op: pyproximal.L2(Op=op, b=np.ones(3)),
    ],
)
def test_a_study_resumes_after_its_operators_were_used(term, tmp_path):
    def study(op):
        return compare({"p": Problem(term(op), penalty)}, {"DR": dr()}, results=tmp_path / "runs").rows()

    def operator(last):
        return pylops.Diagonal(np.array([1.0, 2, last])) @ pylops.Identity(3) * 2

    op, penalty = operator(3), pyproximal.L1(0.5)
    rows = study(op)
    solve(Problem(term(op), L1()), dr())
    op.H @ (op @ np.eye(3)), penalty.prox(np.ones(3), 1.0)
    assert study(op) == rows
    with pytest.raises(OpsplitError, match="another study"):
        study(operator(4))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    "term",
    [
        lambda K, c: compose(L1(), K, [c, 1]),
        lambda K, c: compose(L1(), c * K),
        lambda K, c: Inequalities(K, upper=c),
        lambda K, c: TotalVariation(c),
        lambda K, c: from_denoiser(lambda x, step=None: x / c),
    ],
)
def test_identity_tells_mapped_terms_apart_and_ignores_their_use(term, form):
    def problem(c):
        return Problem(SquaredNorm(1, [3, 1, 2]), term(form(np.array([[1.0, 2, 0], [0, 1, 3]])), c))

    solve(used := problem(2), Solver(stop=MaxIterations(20)))
    assert fingerprint(used) == (digest(problem(2)), ())
    assert digest(used) != digest(problem(3))


def test_a_term_that_cannot_be_identified_is_refused_for_results_alone(tmp_path):
    class Handle(CountsThreads):
        @cached_property
        def cached(self):
            return memoryview(b"derived")

    term, path = Handle(), tmp_path / "runs"
    term.data = memoryview(b"data")
    with pytest.raises(OpsplitError, match=r"problem 'p' holds an object of type memoryview.*leave results out"):
        compare({"p": of(term)}, {"DR": dr()}, results=path)
    assert not path.exists()
    assert compare({"p": of(term)}, {"DR": dr()}).rows()[0]["success"]

    term.data, _ = threading.Lock(), term.cached
    rows = compare({"p": of(term)}, {"DR": dr()}, results=path).rows()
    assert compare({"p": of(term)}, {"DR": dr()}, results=path).rows() == rows


def test_every_released_part_keeps_the_digest_that_is_in_its_results_files(monkeypatch):
    # The saved digests are from a Python that pickles an enum by its value. Early releases of 3.11 use its name.
    # A bare function would enter the digest, as a method that the user wrote.
    by_value = partialmethod(lambda self, protocol: (type(self), (self.value,)))
    monkeypatch.setattr(enum.Enum, "__reduce_ex__", by_value)
    saved = json.loads(Path(released.__file__).with_suffix(".json").read_text())
    things = released.parts()
    # These digests hold bytecode and other libraries' attributes.
    if sys.version_info[:2] == (3, 11) and all(version(name) == known for name, known in saved["versions"].items()):
        things |= released.foreign()
    assert [name for name, thing in things.items() if FirstEdition().digest(thing) != saved["digests"][name]] == []
