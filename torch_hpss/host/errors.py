"""The library's error type."""


class HPSSError(ValueError):
    """Bad input. The message names the file or argument, and the cause.

    Examples:
        >>> import torch_hpss
        >>> try:
        ...     torch_hpss.MedianHPSS(kernel_size=0)
        ... except torch_hpss.HPSSError as error:
        ...     print(error)
        kernel_size must be a whole number from 1 to 4095, got 0
    """


class StoreError(HPSSError):
    """An object store itself failed. No input is at fault, so a job ends at once."""
