"""Studies: sweeps, benchmarks and the fault simulation."""

from pathlib import Path

# Commands such as `python -m dopplernet.experiments.bench_network` are public, so modules are also sought in bench/.
__path__ = [*__path__, str(Path(__file__).with_name("bench"))]
