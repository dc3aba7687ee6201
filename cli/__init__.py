"""The `dopplernet` command."""

import gc
import os


def main() -> None:
    # The matrices are small, and a run has many processes: BLAS threads would only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Messages and rows come by the million and hold no cycles, so the garbage collector can run less often.
    gc.set_threshold(50_000, 20, 20)
    try:
        from dopplernet.cli.app import run_app

        run_app()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        gc.freeze()  # otherwise Python spends 0.3 s collecting garbage as it exits
