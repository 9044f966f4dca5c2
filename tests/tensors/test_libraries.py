"""Arrays of other libraries cross into opsplit and back."""

import pickle

import numpy as np
import pytest
from devices import fetched, guarded, sender

from opsplit import OpsplitError, Problem
from opsplit.core import checks
from opsplit.core.device import DeviceArray
from opsplit.core.libraries import inward, library_of
from opsplit.prox import L1, LeastSquares, SquaredNorm

X = np.array([3.0, -0.5, -2.0], np.float32)


@pytest.mark.parametrize("value", [X, [1.0, 2.0], 2.0, np.float32(1), None, "text"])
def test_what_numpy_takes_has_no_library(value):
    assert library_of(value) is None
    assert inward(value) is value


def test_an_array_goes_in_and_comes_out_as_it_was(kind):
    library, own = library_of(kind.send(X)), inward(kind.send(X))
    assert type(own) is (DeviceArray if kind.is_on_device else np.ndarray)
    assert kind.holds(back := library.outward(own))
    assert np.array_equal(fetched(back), X)
    assert pickle.loads(pickle.dumps(library)) == library


def test_host_memory_is_viewed_without_a_copy(host):
    given = host.send(X)
    assert np.shares_memory(inward(given), inward(given))


def test_any_layout_and_precision_goes_out(kind):
    library, doubles = library_of(kind.send(X)), np.broadcast_to(np.arange(3.0)[::-1], (2, 3))
    for array in (doubles, library.placed(doubles)):
        assert np.array_equal(fetched(library.outward(array)), doubles)
        assert fetched(library.outward(array)).dtype == (np.float32 if kind.library == "jax" else np.float64)


def test_torch_gives_plain_entries(torch):
    z = torch.tensor([1 + 2j, 3 - 1j], requires_grad=True)
    assert inward(z.conj()).tolist() == [1 - 2j, 3 + 1j]
    assert inward(z.conj().imag).tolist() == [-2, 1]
    for half in (torch.float16, torch.bfloat16):
        assert inward(torch.ones(2, dtype=half)).dtype == np.float32


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["to_sparse_coo", "to_sparse_csr", "to_sparse_csc"])
def test_a_sparse_tensor_stays_sparse(torch, layout):
    A = np.array([[1.0, 0, 2], [0, 0, 3]])
    term = LeastSquares(getattr(torch.from_numpy(A), layout)(), [1, 2])
    assert term.A.nnz == 3
    assert np.array_equal(term.A.toarray(), A)


def test_jax_may_differentiate_around_it_but_not_compile(jax):
    assert float(jax.grad(lambda w: w * L1(w)(X))(2.0)) == 11.0
    with pytest.raises(OpsplitError, match=r"jax\.jit"):
        jax.jit(lambda w: L1(w)(X))(2.0)


def test_the_checks_take_every_kind(kind):
    assert checks.number("weight", kind.send(2.5)) == checks.weights("weight", kind.send(2.5)) == 2.5
    assert checks.floats("x", kind.send([1, 2])).dtype == np.float64
    assert fetched(checks.floats("x", [kind.send(X), X])).tolist() == [X.tolist()] * 2
    assert checks.vector("b", kind.send(X[:, None]), 3, "").shape == (3,)
    assert checks.brief(kind.send(X)).startswith(f"<3 float32, {library_of(kind.send(X)).name} on ")
    with pytest.raises(OpsplitError, match=r"b must be finite .* holds nan at index \[1, 0\]"):
        checks.array("b", kind.send([[1.0], [np.nan]]))
    with pytest.raises(OpsplitError, match="weight must be at least 0, but got -2"):
        checks.weights("weight", kind.send(X))


def test_the_checks_leave_an_array_on_its_device():
    given = sender("strict")(np.abs(X))
    with guarded():
        assert isinstance(checks.weights("weight", given, infinite=True), DeviceArray)


def test_data_are_copied(torch):
    weights = torch.ones(3)
    term = L1(weights)
    weights *= 2
    assert term(X) == 5.5


def test_an_operator_answers_in_kind(host):
    x = host.send(X)
    for answer, wanted in [(L1().prox(x, host.send(1.0)), [2, 0, -1]), (SquaredNorm(2.0).gradient(x), 2 * X)]:
        assert host.holds(answer)
        assert fetched(answer).dtype == np.float32
        assert np.array_equal(fetched(answer), wanted)
    assert np.array_equal(fetched(L1().prox(x, host.send([1.0, 0.25, 3.0]))), [2, -0.25, 0])
    assert Problem(L1(), SquaredNorm(2.0))(x) == 5.5 + 13.25
