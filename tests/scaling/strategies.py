"""Random systems and prices for the property tests."""

import math

from hypothesis import strategies as st

from qlib import Costs
from tests.scaling.reference import policy

ANY_LOAD = st.one_of(
    st.floats(0.05, 1.5),
    st.floats(-12, 12).map(lambda power: 10**power),
    st.sampled_from([1 - 1e-9, 1.0, 1 + 1e-9]),
)


@st.composite
def policies(draw, most, loads=ANY_LOAD):
    """Sizes up to `most` on every scale, and one time in four a load at or next to λ = Lμ."""
    servers = max(2, round(10 ** draw(st.floats(0.3, math.log10(most)))))
    always_on = 1 + round((servers - 2) * draw(st.floats(0, 1)))
    threshold = always_on + 1 + round((servers - always_on - 1) * draw(st.floats(0, 1)))
    capacity = servers + round(servers * draw(st.floats(0, 1)))
    offered = servers * draw(loads)
    if draw(st.integers(0, 3)) == 3:
        offered = always_on * draw(st.sampled_from([1, 1 - 1e-9, 1 + 1e-9, 0.97, 1.03]))
    speed = draw(st.sampled_from([1, 2.0**-20, 64]))
    return policy(offered * speed, servers, always_on, threshold, capacity, speed)


def prices():
    """Prices over six powers of ten, some of them 0, and never in simple ratios that could tie."""

    def price(prime):
        positive = st.floats(-3, 3).map(lambda power: math.sqrt(prime) * 10**power)
        return st.one_of(positive, positive, st.just(0.0))

    primes = {"active": 17, "standby": 2, "waiting": 3, "loss": 5, "activation": 7}
    primes["deactivation"] = 11
    return st.builds(Costs, **{name: price(prime) for name, prime in primes.items()})
