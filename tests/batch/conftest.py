# These notebooks are a stored sweep, not something for nbval to run.
collect_ignore = ["version_1"]
