"""The shifted N-policy: Saffer, "Optimization of Cloud Model Based on Shifted N-policy M/M/m/K
Queue" (AICT 2021).

The method files take `offered`, the offered load λ/μ, which is the number of servers that the
arrivals would keep busy.
"""

from qlib.scaling.costs import Costs
from qlib.scaling.model import ShiftedNPolicy, plain_queue

__all__ = ["Costs", "ShiftedNPolicy", "plain_queue"]
