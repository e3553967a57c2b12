import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lgcn_runtime.base.packing import pack, unpack
from lgcn_runtime.storage.contents import is_whole, sealed, unsealed

SCALARS = st.none() | st.floats() | st.text() | st.binary() | st.integers(-(2**63), 2**63)
ARRAYS = arrays(np.float64, array_shapes(min_side=0))
VALUES = st.recursive(
    SCALARS | ARRAYS, lambda each: st.lists(each) | st.dictionaries(st.text(), each)
)


@given(VALUES)
def test_values_come_back_to_the_bit(value):
    np.testing.assert_equal(unpack(pack(value)), value)


@given(VALUES, st.integers(min_value=0))
def test_any_flipped_bit_breaks_the_seal(value, bit):
    data = bytearray(sealed(value))
    assert is_whole(bytes(data))
    np.testing.assert_equal(unsealed(bytes(data)), value)
    data[bit // 8 % len(data)] ^= 1 << bit % 8
    assert not is_whole(bytes(data))
