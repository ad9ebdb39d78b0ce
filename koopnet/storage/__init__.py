"""Model files: a ZIP archive of one JSON header and `.npy` arrays. docs/model-format.md defines it."""
