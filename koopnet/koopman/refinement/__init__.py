"""Improvements on a first estimate of the generator, by learned functions or by fitting whole runs."""
