"""A model's matrices and evidence as a plain value, with its file and exports."""
