"""What tests and benchmarks share: data with a known answer, and harnesses. It is not shipped."""
