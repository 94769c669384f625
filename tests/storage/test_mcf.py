"""The paper's primitives against exact rational arithmetic."""

from fractions import Fraction

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from ds_collage import mcf

PRECISION = {torch.bfloat16: 8, torch.float16: 11}
# Wide enough for operands far apart, and narrow enough that no product or remainder underflows.
EXPONENTS = {torch.bfloat16: (-30, 30), torch.float16: (0, 6)}
both_dtypes = pytest.mark.parametrize("dtype", PRECISION)


def numbers(dtype, exponents=None):
    precision = PRECISION[dtype]
    return st.builds(
        lambda sign, digits, exponent: torch.tensor(sign * digits * 2.0 ** (exponent - precision + 1), dtype=dtype),
        st.sampled_from([-1, 1]),
        st.integers(2 ** (precision - 1), 2**precision - 1),
        st.integers(*(exponents or EXPONENTS[dtype])),
    )


def expansions(dtype):
    low, high = EXPONENTS[dtype]
    small = numbers(dtype, (low - PRECISION[dtype], high - PRECISION[dtype]))
    return st.builds(mcf.two_sum, numbers(dtype), small).filter(lambda pair: abs(pair[0]) >= 2.0**low)


def exact(*parts):
    return sum(Fraction(part.item()) for part in parts)


def assert_expansion_of(result, value, dtype):
    assert {part.dtype for part in result} == {dtype}
    assert exact(*result) == value
    assert abs(exact(result[1])) <= exact(mcf.ulp(result[0])) / 2


@both_dtypes
@given(st.data())
def test_sums_are_exact(dtype, data):
    a, b = data.draw(numbers(dtype, (-13, 13))), data.draw(numbers(dtype, (-13, 13)))
    assert_expansion_of(mcf.two_sum(a, b), exact(a, b), dtype)
    assert_expansion_of(mcf.fast_two_sum(*sorted((a, b), key=abs, reverse=True)), exact(a, b), dtype)


@both_dtypes
@pytest.mark.parametrize("product", [mcf.two_prod, mcf.two_prod_fma])
@given(st.data())
def test_products_are_exact(dtype, product, data):
    a, b = data.draw(numbers(dtype)), data.draw(numbers(dtype))
    assert_expansion_of(product(a, b), exact(a) * exact(b), dtype)


@both_dtypes
@given(st.data())
def test_split_gives_halves_whose_squares_are_exact(dtype, data):
    a = data.draw(numbers(dtype))
    halves = mcf.split(a)
    assert exact(*halves) == exact(a)
    assert all(exact(half * half) == exact(half) ** 2 for half in halves)


@both_dtypes
@given(st.data())
def test_expansion_arithmetic_keeps_nearly_twice_the_precision(dtype, data):
    a, b, number = data.draw(expansions(dtype)), data.draw(expansions(dtype)), data.draw(numbers(dtype))
    bound = Fraction(8, 4 ** PRECISION[dtype])
    assert abs(exact(*mcf.scaling(a, number)) / (exact(*a) * exact(number)) - 1) < bound
    assert abs(exact(*mcf.mul(a, b)) / (exact(*a) * exact(*b)) - 1) < bound
    assume(exact(*a, number) != 0)
    assert abs(exact(*mcf.grow(a, number)) / exact(*a, number) - 1) < bound


def bf16(value):
    return torch.tensor(value, dtype=torch.bfloat16)


def test_grow_takes_an_addend_larger_than_the_expansion():
    assert exact(*mcf.grow((bf16(2**-12), bf16(0)), bf16(1))) == 1 + Fraction(1, 2**12)


def test_the_papers_examples():
    assert [round(part.item(), 4) for part in mcf.split_scalar(0.999)] == [1.0, -0.001]
    assert [round(part.item(), 4) for part in mcf.split_scalar(0.95)] == [0.9492, 0.0008]
    assert mcf.split_scalar(0.99)[0].item() == 0.98828125  # the paper's table misprints this one
    assert bf16(200) + bf16(0.1) == 200
    assert [part.item() for part in mcf.fast_two_sum(bf16(200), bf16(0.1))] == [200, bf16(0.1).item()]
    assert [mcf.ulp(x).item() for x in (bf16(200), bf16(1), torch.tensor(1).half())] == [1, 2**-7, 2**-10]


@both_dtypes
def test_ulp_is_the_gap_to_the_next_number(dtype):
    everything = torch.arange(2**15, dtype=torch.int16).view(dtype)
    finite = everything[everything.isfinite()]
    assert torch.equal(mcf.ulp(finite[:-1]).double(), finite.double().diff())
    assert torch.equal(mcf.ulp(-finite), mcf.ulp(finite))


def test_other_dtypes_are_refused():
    with pytest.raises(TypeError, match="torch.float32"):
        mcf.two_sum(bf16(1), torch.tensor(1.0))
