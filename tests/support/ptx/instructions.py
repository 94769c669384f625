"""What each PTX instruction computes, on arrays with one element for each thread. Written from NVIDIA's PTX ISA.

An instruction or a modifier that is not listed here is an error, never a guess.
"""

import operator

import numpy as np

TYPES = {"pred": np.dtype(bool), "f16": np.dtype("f2"), "f32": np.dtype("f4"), "f64": np.dtype("f8")}
TYPES |= {f"{kind}{8 * size}": np.dtype(f"{code}{size}") for kind, code in ("bu", "uu", "si") for size in (1, 2, 4, 8)}
U32, F32, F64 = TYPES["u32"], TYPES["f32"], TYPES["f64"]
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_INTEGER = {"add": np.add, "sub": np.subtract, "neg": np.negative, "min": np.minimum, "max": np.maximum}
_INTEGER |= {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert}
_INTEGER |= {"mul.lo": np.multiply, "mad.lo": lambda a, b, c: a * b + c}


class Approximations:
    """The two approximate instructions may return any number within an error bound. `side` says which we take."""

    SIDES = ("nearest", "highest", "lowest")
    side = "nearest"

    @classmethod
    def of(cls, exact, bound):
        result = exact.astype(F32)
        for _ in range(0 if cls.side == "nearest" else 3):
            further = np.nextafter(result, np.float32(np.inf if cls.side == "highest" else -np.inf))
            result = np.where(abs(further - exact) <= bound, further, result)
        return _flushed(result)


def _flushed(x):
    return np.where(abs(x) < 2.0**-126, np.copysign(np.float32(0), x), x)


def _approximate_reciprocal(x):
    exact = 1 / _flushed(x).astype(F64)
    return Approximations.of(exact, np.ldexp(1.0, np.frexp(exact)[1] - 24))  # one ulp


def _approximate_reciprocal_root(x):
    exact = 1 / np.sqrt(_flushed(x).astype(F64))
    return Approximations.of(exact, exact * 2**-22.9)


def _fused(a, b, c):
    if a.dtype == F64:
        assert not ((a.view("u8") | b.view("u8")) << 37).any(), "only an fp64 fma whose product is exact is known"
        return a * b + c
    # The product is exact in fp64. Making an inexact sum odd keeps it from being rounded twice.
    product = a.astype(F64) * b
    total = product + c
    larger = abs(product) >= abs(c)
    error = np.where(larger, (product - total) + c, (c - total) + product)
    inexact = (abs(error) > 0) & (total.view("u8") % 2 == 0)
    return np.where(inexact, np.nextafter(total, np.copysign(np.inf, error)), total).astype(F32)


# A NaN operand is ignored, and -0 is less than +0.
def _least(a, b):
    return np.where(a == b, np.where(np.signbit(a), a, b), np.where((a < b) | np.isnan(b), a, b))


def _greatest(a, b):
    return -_least(-a, -b)


# Only with .rn: without it, ptxas would be free to fuse a product and a sum.
_FLOAT = {"add.rn": np.add, "sub.rn": np.subtract, "mul.rn": np.multiply, "div.rn": np.divide, "sqrt.rn": np.sqrt}
_FLOAT |= {"rcp.rn": np.reciprocal, "fma.rn": _fused, "min": _least, "max": _greatest, "abs": abs, "neg": np.negative}
_FLOAT |= {"rcp.approx.ftz": _approximate_reciprocal, "rsqrt.approx.ftz": _approximate_reciprocal_root}


def _with_the_gpus_nan(function):
    """Every fp32 operation gives the one NaN 0x7fffffff, which no CPU does."""

    def computed(*operands):
        result = function(*operands)
        return np.where(np.isnan(result), np.uint32(0x7FFFFFFF), result.view(U32)) if result.dtype == F32 else result

    return computed


def _bf16(x):
    bits = x.view(U32)
    return np.where(np.isnan(x), np.uint32(0x7FFF), (bits + 0x7FFF + (bits >> 16 & 1)) >> 16)


def _fp16(x):
    return np.where(np.isnan(x), np.uint32(0x7FFF), x.astype("f2").view("u2"))


def _permuted(low, high, selector):
    assert not (selector & 0x8888).any(), "prmt's mode that repeats a sign is not known"
    source = high.astype("u8") << 32 | low
    return sum((source >> 8 * (selector >> 4 * i & 7) & 0xFF) << 8 * i for i in range(4)).astype(U32)


def _compared(test, is_float):
    if test in ("num", "nan"):
        return lambda a, b: (np.isnan(a) | np.isnan(b)) == (test == "nan")
    if not is_float:
        return _COMPARISONS[test]
    compare, if_unordered = _COMPARISONS[test.removesuffix("u")], test.endswith("u")
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), if_unordered, compare(a, b))


_SPECIAL = {
    "cvta.to.global.u64": (lambda x: x, [TYPES["u64"]]),
    "prmt.b32": (_permuted, [U32] * 3),
    "bfe.u32": (lambda x, first, count: x >> first & ((np.uint32(1) << count) - 1), [U32] * 3),
    "cvt.rn.bf16x2.f32": (lambda upper, lower: _bf16(upper) << 16 | _bf16(lower), [F32] * 2),
    "cvt.rn.f16x2.f32": (lambda upper, lower: _fp16(upper) << 16 | _fp16(lower), [F32] * 2),
    "cvt.f32.f16": (_with_the_gpus_nan(lambda x: x.astype(F32)), [TYPES["f16"]]),
    "cvt.f64.f32": (lambda x: x.astype(F64), [F32]),
}


def meaning(opcode):
    """Returns the function that gives an instruction's result, and the types in which it reads its operands."""
    if opcode in _SPECIAL:
        return _SPECIAL[opcode]
    name, _, type_name = opcode.rpartition(".")
    kind, (first, _, modifier) = TYPES[type_name], name.partition(".")
    if name == "mov":
        return lambda x: x, [kind]
    if name == "selp":
        return lambda a, b, take_a: np.where(take_a, a, b), [kind, kind, TYPES["pred"]]
    if first == "setp":
        return _compared(modifier, kind.kind == "f"), [kind] * 2
    if kind.kind == "f":
        return _with_the_gpus_nan(_FLOAT[name]), [kind] * 3
    if first == "cvt" and modifier[0] in "su":
        return lambda x: x.astype(TYPES[modifier]), [kind]
    if name in ("shl", "shr"):  # numpy too shifts everything out if the count is too large
        shift = operator.lshift if name == "shl" else operator.rshift
        return lambda x, count: shift(x, np.minimum(count, 64).astype(kind)), [kind, U32]
    if name in ("mul.wide", "mad.wide"):
        wide = np.dtype(f"{kind.kind}{2 * kind.itemsize}")
        return lambda a, b, c=0: a.astype(wide) * b + c, [kind, kind, wide]
    return _INTEGER[name], [kind] * 3
