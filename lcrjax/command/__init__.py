"""The ``lcrjax`` command."""
