"""`doctor`: whether the layers work on a device, and how fast. It needs no package that the layers do not need."""
