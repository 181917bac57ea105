"""The network of `StreamingHPSS(mode="neural")`."""
