"""From rows with times to an even grid: order them, find their step, and place the samples."""
