"""``python -m robustest`` is the ``robustest`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
