"""What a worker's main process repeats while its pool runs the steps."""
