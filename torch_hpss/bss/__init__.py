"""Multichannel methods: one linear demixing matrix a frequency."""
