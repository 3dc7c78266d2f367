"""Speed, memory and calibration, as ratios measured in one run: `python -m benchmarks`."""
