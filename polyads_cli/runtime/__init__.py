"""Where work runs: the work folder, limits, executors and progress events."""
