"""Running, copying and exporting the notebooks."""
