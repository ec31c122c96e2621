"""The watch on the tissue: how often it misses a discharge, and how often it cries wolf."""
