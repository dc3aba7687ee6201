"""The `dopplernet` command."""

import os


def main() -> None:
    # The matrices are small, and a run has many processes: BLAS threads would only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from dopplernet.cli.app import run_app

        run_app()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
