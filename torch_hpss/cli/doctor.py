"""`torch-hpss doctor`."""

import typer

from .console import Device, print_table, say


def doctor(device: Device = None) -> None:
    """Show versions, devices and kernels; check each layer on a device against the CPU, and time it."""
    from ..jobs.doctor import LEAST_GRADIENT_DB, LEAST_OUTPUT_DB, SECONDS, check_layers, devices, versions
    from ..kernels.backends import kernels_in_use
    from ..runs.devices import choose_device

    chosen = choose_device(device)
    print_table("Versions", ["package", "version"], versions().items(), names=2)
    say(f"checking each layer on {chosen}")
    checks = list(check_layers(chosen))
    # After the checks, since a kernel that fails switches its device to tensor operations.
    rows = ([name, description, kernels_in_use(name)] for name, description in devices().items())
    print_table("Devices", ["device", "description", "kernels"], rows, names=3)
    print_table(
        f"Layers on {chosen}, on {SECONDS} s of audio. The dB say how far the difference from the CPU's tensor "
        f"operations lies under the result; {LEAST_OUTPUT_DB:.0f} and {LEAST_GRADIENT_DB:.0f} pass. Training is "
        "a forward and a backward pass.",
        ["method", "result", "output, dB", "gradient, dB", "forward, ms", "training, ms"],
        (
            [
                c.method,
                "FAILED" if c.problem else "ok",
                c.output_db,
                c.gradient_db,
            ]
            + [seconds and 1000 * seconds for seconds in (c.seconds, c.training_seconds)]
            for c in checks
        ),
        names=2,
    )
    if failed := [check for check in checks if check.problem]:
        for check in failed:
            say(f"{check.method}: {check.problem}")
        raise typer.Exit(1)
