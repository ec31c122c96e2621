"""The watch on the tissue: spikes in, doubts and alarms out. It has no files, sockets or clocks."""
