"""One model of each kind, at a usual size."""

from qlib import Costs, DegradingNode, SharedProcessor, ShiftedNPolicy, ThresholdCluster

cluster = ThresholdCluster(arrival_rate=0.39)
cpu = SharedProcessor(arrival_rates=[1.5, 1, 2], weights=[4, 3, 5], mean_service=0.15)
node = DegradingNode(
    arrival_rate=0.05,
    entry=[0.5, 0.5],
    service_rates=[0.1, 0.2],
    routing=[[0, 0.9], [0.9, 0]],
    degradation=["1/sqrt(1 + i1/10 + i2/20)", "1"],
)
pool = ShiftedNPolicy(arrival_rate=7, servers=10, always_on=4, threshold=8, capacity=14)
costs = Costs(active=50, standby=15, waiting=50, loss=20, activation=30, deactivation=20)

SIMULATORS = {
    "dispatch": lambda **options: cluster.simulate(100, **options),
    "dispatch, timed": lambda **options: cluster.simulate(100, time_tasks=True, **options),
    "sharing": cpu.simulate,
    "degradation": node.simulate,
    "scaling": pool.simulate,
}
