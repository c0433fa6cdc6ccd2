"""`python -m finetti` is the `finetti` command."""

from finetti.cli import main

if __name__ == "__main__":
    main()
