"""What one model's C is made of."""

from dataclasses import dataclass, field

from ._declarations import Declarations


@dataclass
class Plan:
    """All that sets one model's C apart."""

    kind: str
    sources: list[str]  # between the basics and the interface
    headers: list[str]  # they declare the memory
    reads: list[str]  # the signals
    n_floats: int  # in the memory
    # In bytes, as measured on a Cortex-M4F at -O2. The code includes newlib's maths.
    code: int
    stack: int
    soc_scale: float = 1.0
    sizes: dict[str, int] = field(default_factory=dict)
    constants: Declarations = field(default_factory=Declarations)
    estimate: str = ""  # a filter's files that give its other states
