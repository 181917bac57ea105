"""The player that the report, `separate --page` and `demo` share. It needs no server and no network."""
