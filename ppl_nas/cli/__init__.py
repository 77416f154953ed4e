"""The ``ppl-nas`` command."""
