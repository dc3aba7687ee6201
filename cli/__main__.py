"""Lets `python -m dopplernet.cli` run the command."""

from dopplernet.cli import main

if __name__ == "__main__":
    main()
