"""What we owe the program that we run in: its forks, its heap, its threads and its warnings."""
