"""`python -m onebit` is the `onebit` command."""

from onebit.cli import main

main()
