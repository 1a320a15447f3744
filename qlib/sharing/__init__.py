"""Processor sharing: Ghazali and Ben Tahar, "A Queuing Theory Approach to Task Scheduling in Cloud
Computing with Generalized Processor Sharing Queue Model and Heavy Traffic Approximation".

The method files measure time in mean service times, so that m = 1 and α_k is the load of class k.
"""

from qlib.sharing.model import SharedProcessor

__all__ = ["SharedProcessor"]
