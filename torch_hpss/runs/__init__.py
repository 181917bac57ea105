"""What every job stands on: configs, inputs and their names, the manifest, staging, processes and progress."""
