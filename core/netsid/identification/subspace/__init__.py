"""The paper's algorithm: `neighborhood` is its step 1, `states` step 2 and `matrices` step 3.

Step 4, the global matrices, is `tiling.stitching`.
"""
