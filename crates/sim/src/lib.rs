//! Trace readers and the simulator behind the `tidecache-sim` command.
