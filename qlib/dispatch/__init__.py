"""Threshold dispatch: Bu, Liu and Zhao, "Mean Field Approximations to a Queueing System with
Threshold-Based Workload Control Scheme".

The method files measure time in mean service times, so that μ = 1 and λ is the load.
"""

from qlib.dispatch.model import ThresholdCluster

__all__ = ["ThresholdCluster"]
