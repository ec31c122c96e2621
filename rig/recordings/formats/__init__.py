"""One module for each family of files. Each has `read(path, options, progress) -> Recording`."""
