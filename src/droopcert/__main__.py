"""`python -m droopcert`."""

from droopcert.cli import main

if __name__ == "__main__":
    main()
