"""The step function."""

import operator
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from weightedkm import StepFunction

F = StepFunction([1, 3], [0.5, 0.0], initial=1)
functions = st.builds(
    lambda steps, initial: StepFunction(sorted(steps), [steps[t] for t in sorted(steps)], initial),
    st.dictionaries(st.integers(-5, 5), st.integers(1, 4)),
    st.integers(1, 4),
)
POINTS = np.arange(-6, 6.5, 0.5)


def test_by_hand():
    assert F([0.9, 1, 3, np.inf]).tolist() == [1, 0.5, 0, 0]
    assert F.left_limit([1, 2, 3]).tolist() == [1, 0.5, 0.5]
    assert (F.integrate(0, np.inf), F.integrate(2, 0.5), F.integrate(-np.inf, 0)) == (2, -1, np.inf)
    assert F.running_integral([-1, 0, 2, np.inf]).tolist() == [-1, 0, 1.5, 2]
    assert abs(F - 0.75) == StepFunction([1, 3], [0.25, 0.75], 0.25)
    assert pickle.loads(pickle.dumps(F)) == F != -F


@given(functions, functions, st.sampled_from(["add", "sub", "mul", "truediv", "pow"]))
def test_arithmetic_is_pointwise(f, g, name):
    operation = getattr(operator, name)
    assert operation(f, g)(POINTS) == close(operation(f(POINTS), g(POINTS)))
    assert operation(f, 3)(POINTS) == close(operation(f(POINTS), 3))
    assert operation(np.float64(3), f)(POINTS) == close(operation(3, f(POINTS)))


@given(functions, st.integers(-7, 7), st.integers(0, 9))
def test_integrals_are_sums_of_unit_steps(f, start, length):
    expected = f(np.arange(start, start + length)).sum()
    assert (
        f.integrate(start, start + length) == f.running_integral(start + length, start) == expected
    )


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: StepFunction([2, 1], [0, 0], 0), "increasing"),
        (lambda: StepFunction([1], [0, 0], 0), "one length"),
        (lambda: 1 / F, "division by zero"),
        (lambda: F(np.nan), "NaN"),
        (lambda: F(np.timedelta64(1, "h")), "takes numbers"),
        (lambda: F + "1", "not with str"),
        (lambda: F.values.fill(0), "read-only"),
    ],
)
def test_errors(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
