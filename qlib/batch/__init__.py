"""Running, sweeping, copying and exporting the notebooks."""

from qlib.batch.results import load_sweep

__all__ = ["load_sweep"]
