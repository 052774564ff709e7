from ._to_c import to_c as to_c
