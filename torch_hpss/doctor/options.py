"""What both ways of starting `doctor` say of their flags. It imports nothing, so that `--help` answers at once."""

SUMMARY = "Check and time the layers on a device."
HELP = {
    "device": "cpu, cuda, cuda:1, mps, ... By default a GPU if there is one.",
    "full": "Run the stages build, accuracy, large, modes, speed and endurance, in place of quick.",
    "stage": "Run only this stage. Repeatable.",
    "method": "Check only this method, or `live` for the neural mode of streaming. Repeatable.",
    "time-limit": "For each stage. By default 1 to 4 minutes, and longer with fewer than 16 cores.",
    "json": "Write the results to this file as they come. A later run on the same device adds to it.",
}
