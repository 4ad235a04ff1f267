"""The layout of a result, in memory and as a Zarr store: its identity, and how it resumes."""
