"""The fixtures of the small sweep."""

from small_sweep import assert_equals_plain, out, plain, sweep  # noqa: F401
