"""Single-channel methods: one file each, its function and then its layer."""
