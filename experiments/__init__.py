"""Studies: sweeps, benchmarks and the fault simulation."""

from pathlib import Path

# `python -m dopplernet.experiments.bench_network` and the like are public, so they are found in bench/ too.
__path__ = [*__path__, str(Path(__file__).with_name("bench"))]
