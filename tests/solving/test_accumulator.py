import re

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcal import Accumulator, StreamcalError
from tests.model.test_rows import instruction_set  # noqa: F401
from tests.shared import shared

NIST = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius", *(f"Wampler{n}" for n in range(1, 6))]


def nist(name):
    lines = shared(f"nist/{name}.dat").read_text().splitlines()
    certified = {
        int(m[1]): float(m[2]) for line in lines if (m := re.match(r"\s+B(\d+)\s+(\S+)\s+\S+\s*$", line))
    }
    data = np.loadtxt(lines[60:])
    x = data[:, 1:]
    rows = x ** np.array(list(certified)) if x.shape[1] == 1 else np.column_stack([np.ones(len(x)), x])
    return rows, data[:, 0], np.array(list(certified.values()))


def digits(found, certified):
    return -np.log10(max(np.abs(found / certified - 1).max(), 1e-15))


@pytest.mark.parametrize("name", NIST)
@pytest.mark.parametrize("batch_size", [1, 7, 1000])
def test_loses_at_most_a_digit_and_a_half_to_dense_qr_on_nist(name, batch_size, instruction_set, figure):  # noqa: F811
    """The median over orders of the rows, since the order alone moves dense QR's own result by two digits."""
    rows, values, certified = nist(name)
    rng, lost = np.random.default_rng(0), []
    for _ in range(15):
        accumulator = Accumulator(rows.shape[1])
        for start in range(0, len(rows), batch_size):
            accumulator.fold(rows[start : start + batch_size], values[start : start + batch_size])
        q, r = scipy.linalg.qr(rows, mode="economic")
        dense = scipy.linalg.solve_triangular(r, q.T @ values)
        lost.append(digits(dense, certified) - digits(accumulator.solve(), certified))
        order = rng.permutation(len(rows))
        rows, values = rows[order], values[order]
    assert figure("digits lost", np.median(lost)) <= 1.5


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 70), st.lists(st.integers(0, 300), max_size=4), st.floats(0, 1), st.integers(0, 99))
def test_any_split_merge_and_weight_equals_lapack(n, cuts, weight, seed):
    rng = np.random.default_rng(seed)
    rows, values = rng.normal(size=(400, n)) * 10 ** rng.uniform(-3, 3, n), rng.normal(size=400)
    early, late = Accumulator(n), Accumulator(n)
    for index in np.split(np.arange(300), sorted(cuts)):
        early.fold(rows[index], values[index])
    late.fold(np.asfortranarray(rows[300:]), values[300:])
    early.scale(weight)
    late.merge(early)
    roots = np.where(np.arange(400) < 300, np.sqrt(weight), 1)
    scales = np.linalg.norm(rows, axis=0)
    expected, (chi2,), *_ = np.linalg.lstsq(rows * roots[:, None] / scales, values * roots)
    np.testing.assert_allclose(late.solve() * scales, expected, atol=1e-11)
    assert late.chi2 == pytest.approx(chi2)


def test_bad_rows_are_refused_and_leave_it_as_it_was():
    accumulator = Accumulator(2)
    accumulator.fold([[1, 0], [0, 2]], [3, 8])
    for rows, values, message in [
        ([[1, 2, 3]], [1], "shape"),
        ([[1, 2]], [1, 2], "shape"),
        ([[1, 1], [np.nan, 1]], [0, 0], "Row 1"),
        ([[1, 1]], [np.inf], "Row 0"),
    ]:
        with pytest.raises(StreamcalError, match=message):
            accumulator.fold(rows, values)
    with pytest.raises(StreamcalError, match="Cannot merge"):
        accumulator.merge(Accumulator(3))
    np.testing.assert_allclose(accumulator.solve(), [3, 4])


def test_undetermined_parameters_are_an_error():
    accumulator = Accumulator(2)
    accumulator.fold([[1, 2], [2, 4], [3, 6]], [1, 2, 3])
    with pytest.raises(StreamcalError, match="parameter 1"):
        accumulator.solve()
    with pytest.raises(StreamcalError, match="6,000"):
        Accumulator(10**9)
