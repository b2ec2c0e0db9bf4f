"""A model in scaled units while it is fitted: its entries, its stability and its errors."""
