"""A `DeviceArray` gives what a NumPy array gives, in value, shape and type."""

import pickle  # noqa: F401  a formula uses it

import numpy as np
import pytest
from devices import LIBRARIES, fetched, guarded, sender

from opsplit.core.device import DeviceArray, NotOnDevice, on_device

RNG = np.random.default_rng(0)
A, V = RNG.standard_normal((4, 6)), RNG.standard_normal(6).astype(np.float32)
Z = A + 1j * RNG.standard_normal((4, 6))
LABELS = np.array([3, 0, 3, 3, 1, 3])

FORMULAS = """
a + v; 2 * v; v * np.float64(2); v * A[0]; A @ v; a.T @ a; 1 / v; -a; abs(z); v ** 2; z * v; (a > 0) & (v < 0); ~(a > 0)
(a > 0) * v; (a > 0) + (v > 0); np.sign(a); np.sign(z); np.cbrt(a); np.hypot(a, 1); np.maximum(v, 0); np.exp2(v)
np.fmin(np.where(a > 0, np.nan, a), v); np.copysign(1, v); np.logaddexp(0, a); z.conj(); z.real; z.imag; a.imag
np.where(a > 0, v, 0); np.where(A > 0, 1.0, v); a.clip(-1, v); np.clip(v, None, 0)
np.nan_to_num(np.where(a > 0, np.inf, a)); np.divide(1, a, out=np.zeros_like(a), where=a > 0); np.full_like(v, 3)
np.ones_like(a, bool); np.result_type(v, z).char; a.sum(); v.sum(dtype=float); a.sum(0); (a > 0).sum()
a.max(axis=(0, 1), keepdims=True); a.mean(1); a[:0].max(initial=0); a.max(initial=9); a.min(where=a > 0, initial=9)
(a > 0).any(1); a.all(); np.ptp(a, axis=0); np.count_nonzero(a > 0); a.argmax(); (a > 0).argmin(axis=1)
a.cumsum(axis=1); (v > 0).cumsum(); np.hypot.reduce(1e200 * a, axis=1); np.add.reduce(a); np.vdot(z, a); np.vecdot(z, z)
np.linalg.norm(z, axis=0); np.array_equal(a, A); np.allclose(a, A + 1); np.outer(v, v); np.bincount(LABELS, v)
np.bincount(labels, v, minlength=6); np.bincount(labels); np.isin(labels, labels[:2]); np.unique(labels)
np.sort(a, axis=0); np.argsort(v); np.median(a); np.quantile(a, 0.9, axis=1); np.searchsorted(np.sort(v), a)
np.flatnonzero(a > 0); a[1]; a[1, 2]; a[-1, ::-2]; a[..., None, 1:99]; a[3:1]; a[a > 0]; a[:, v > 0]; a[:, labels]
a[[0, -1], [1, 2]]; a[LABELS, None]; a.reshape(2, 2, 6)[[0, 1], :, [3, 4]]; a.reshape(2, 2, 6)[:, [1, 0], 1::2]
np.argsort(a, axis=1); np.moveaxis(a.reshape(2, 3, 4), 0, -1); a.swapaxes(0, 1).ravel()
np.broadcast_to(v, (2, 6)); v.repeat(2); a.repeat(2, axis=0); np.concatenate([v, [1.0], a[0]])
np.stack([a, A], axis=-1); np.append(v, 1); np.split(a, [1, 4], axis=1)[1]; np.diff(a, axis=0); np.flip(a, 1)
np.roll(a, 1, axis=1); np.diag(v); a.diagonal(); np.triu(a, 1); z.view(float); a.view(complex); a[None].squeeze()
np.linalg.eigvalsh(a @ a.T); np.linalg.svd(z, full_matrices=False)[1]; np.linalg.solve(a @ a.T, a)
np.linalg.cholesky(a @ a.T); np.fft.fftn(a); np.fft.irfft(np.fft.rfft(a, axis=0), n=4, axis=0)
pickle.loads(pickle.dumps(v)); np.multiply.outer(v, a)
np.arange(4, like=a); np.arange(1, 4, like=a); np.zeros((2, 3), like=v); np.ascontiguousarray(a.T, like=a)
np.maximum.accumulate(v); np.cumprod(v > 0); np.einsum("i,ij,ij->j", a[:, 0], a, A); np.kron(a, A); a.std(0); a.item(7)
np.einsum("ij,kj->ki", a, z[:2]); np.linalg.lstsq(a, a[:, 0], rcond=1e-9)[0]; np.sort(v).searchsorted(0, "right")
"""
WRITES = """
np.add.at(a[0], LABELS, a[1]); a.flat[::7] += 1; a[0].sort()
a += v; a[1] = 2; a[:, ::-1] = A; a[None, 1:, 2] *= 3; a[a > 0] = 0; a[a > 0] = a[a > 0] ** 2; a[:, labels] = A
a[2, 3] = 1; a.reshape(-1)[3:9][::2] += 1; a.T[1] = 0; np.square(a[1], out=a[2]); a.view(complex)[0] *= 1j
a.view(complex).real[1] = 5; row = a[0] | a *= 2 | a[1] = row; row = a[0].copy() | row += 1
other = a + 0 | a[...] = other | a[0] = 0 | a += other; np.copyto(a, v, where=a > 0); a.fill(1); a[1:] = a[:-1]
other = np.broadcast_to(v, a.shape).copy() | other[0] = 0 | a += other; a[:, :3].cumsum(1, out=a[:, 3:])
"""


def each_of(text):
    return [each.strip().replace("|", ";") for line in text.strip().splitlines() for each in line.split(";")]


def names(wrap):
    arrays = {"a": A, "v": V, "z": Z, "labels": LABELS}
    return {**globals(), **{name: wrap(array.copy()) for name, array in arrays.items()}}


def assert_same(ours, expected, formula):
    assert isinstance(ours, DeviceArray) == isinstance(expected, np.ndarray), formula
    if isinstance(expected, str):
        assert ours == expected
        return
    ours, expected = np.asarray(fetched(ours)), np.asarray(expected)
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype), formula
    single = expected.dtype == np.float32
    np.testing.assert_allclose(ours, expected, 1e-5 if single else 1e-11, 1e-13, err_msg=formula)


@pytest.mark.parametrize("library", LIBRARIES)
def test_formulas(library):
    send = sender(library)
    for formula in each_of(FORMULAS):
        assert_same(eval(formula, names(lambda a: DeviceArray(send(a)))), eval(formula, names(np.array)), formula)


@pytest.mark.parametrize("library", LIBRARIES)
def test_writes_reach_an_array_through_its_views_and_no_other(library):
    send = sender(library)
    for statements in each_of(WRITES):
        ours, expected = names(lambda a: DeviceArray(send(a))), names(np.array)
        exec(statements, ours)
        exec(statements, expected)
        assert_same(ours["a"], expected["a"], statements)
        assert_same(ours["v"], V, statements)


def test_nothing_but_single_numbers_leaves_the_device():
    a = DeviceArray(sender("strict")(A))
    with guarded() as waits:
        np.sqrt(np.abs(a[1:] - 1).sum(axis=0, keepdims=True)) * A
        assert waits.count == 0
        assert a.max() == A.max()
        assert waits.count == 1
    for refused in (np.asarray, np.linalg.det, lambda a: np.add(a, 1, out=A.copy()), lambda a: list(a[0])):
        with pytest.raises(NotOnDevice, match="device1"):
            refused(a)


def test_a_sum_over_a_label_is_not_spoilt_by_another_label():
    values = DeviceArray(sender("strict")(np.array([1e30, 1.0, 2.0])))
    assert fetched(np.bincount(np.array([0, 1, 1]), values)).tolist() == [1e30, 3.0]


def test_a_constant_is_sent_once_and_a_changing_array_each_time():
    a, constant, changing = DeviceArray(sender("strict")(A)), A.copy(), A.copy()
    constant.flags.writeable = False
    assert on_device(constant, a).array is on_device(constant, a).array
    _ = a + changing
    changing[:] = 0
    assert np.array_equal(fetched(a + changing), A)
