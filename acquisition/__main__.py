"""`python -m acquisition` is the `nmrqpt` command."""

from acquisition.cli import main

if __name__ == "__main__":
    main()
